"""A fitted function as an FMI 2.0 unit: its description, its C source and a binary."""

import hashlib
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .. import __version__
from .._core.files import replacing
from ._c import c_source
from ._piece import Piece
from ._variables import Variables

TYPES = {"float": "Real", "integer": "Integer", "boolean": "Boolean", "category": "Enumeration"}
LARGEST_INTEGER = 2**31 - 1
# XML cannot hold these, or turns them into spaces.
UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# Modelica's keywords, and the attributes of an enumeration. No item may be called so.
MODELICA_WORDS = (
    "algorithm and annotation block break class connect connector constant constrainedby der "
    "discrete each else elseif elsewhen encapsulated end enumeration equation expandable extends "
    "external false final flow for function if import impure in initial inner input loop model "
    "not operator or outer output package parameter partial protected public pure record "
    "redeclare replaceable return stream then true type when while within "
    "quantity min max start fixed"
)
# The categories under which ``_fmu.c`` logs. The standard gives them these names.
LOG_CATEGORIES = {
    "logStatusWarning": "An input is outside the range that the surrogate learned.",
    "logStatusDiscard": "An output has no value at these inputs; the solver may try others.",
    "logStatusError": "A call has failed.",
}
# For each system: FMI's names for it on x86 and on ARM, and its libraries' suffix.
SYSTEMS = {
    "linux": ("linux", "aarch64-linux", ".so"),
    "darwin": ("darwin", "aarch64-darwin", ".dylib"),
    "win32": ("win", "aarch64-windows", ".dll"),
}
FUNCTION = "cas4dl"  # follows the unit's identifier in the name of the exported C function


@dataclass
class InputVariable:
    """An input as the importer sees it. A category's levels count from 1."""

    name: str
    type: str
    low: float
    high: float
    levels: list[Any] | None

    @property
    def start(self) -> float:
        if self.type in ("Boolean", "Enumeration"):
            return self.low
        middle = self.low / 2 + self.high / 2 if math.isfinite(self.low) else 1
        return middle if self.type == "Real" else math.floor(middle)


def write_fmu(path: str | os.PathLike[str], piece: Piece, variables: Variables) -> None:
    identifier = _as_identifier(Path(path).stem, "surrogate")
    inputs = _inputs(variables)
    outputs = variables.outputs
    description = _description(identifier, inputs, outputs.labels, variables.units)
    function = c_source(piece, variables, f"{identifier}_{FUNCTION}")
    digest = hashlib.sha256(tostring(description) + function.encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    description.set("guid", guid)
    indent(description)
    source = "\n".join([function, *_definitions(identifier, guid, inputs, outputs.size)])
    source += "\n\n" + files(__package__).joinpath("_fmu.c").read_text(encoding="utf-8")

    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "modelDescription.xml", tostring(description, "UTF-8", xml_declaration=True)
        )
        archive.writestr(f"sources/{identifier}.c", source)
        try:
            places = _places_of_binary(identifier)
            binary = _compiled(source)
        except OSError as error:
            warnings.warn(
                f"{Path(path).name} has its source but no binary: {error} Install a C compiler or "
                "name one in CC, or let the importing tool compile the unit.",
                stacklevel=3,
            )
        else:
            for place in places:
                archive.writestr(place, binary)


# The variables


def _inputs(variables: Variables) -> list[InputVariable]:
    columns = variables.columns
    inputs = []
    for name, kind, levels in zip(
        variables.input_names, columns.kinds, columns.levels, strict=True
    ):
        low, high = variables.ranges.get(name, (-math.inf, math.inf))
        if levels:
            low, high = (1, len(levels))
        elif kind == "boolean":
            low, high = (0, 1)
        elif math.isfinite(low) and max(-low, high) > LARGEST_INTEGER:
            kind = "float"
        inputs.append(InputVariable(name, TYPES[kind], low, high, levels))
    return inputs


def _as_identifier(text: str, noun: str) -> str:
    """Keep the letters and digits. If they do not start with a letter, put the noun first."""
    identifier = re.sub("[^A-Za-z0-9]+", "_", text).strip("_")
    if identifier[:1].isalpha():
        return identifier
    return f"{noun}_{identifier}"


def _modelica_names(texts: list[str], noun: str) -> list[str]:
    """Return distinct identifiers, since OpenModelica pastes them into its source as they are."""
    names = [_as_identifier(text, noun) for text in texts]
    names = [f"{noun}_{name}" if name in MODELICA_WORDS.split() else name for name in names]
    if len(set(names)) == len(names):
        return names
    return [f"{name.rstrip('_')}_{number}" for number, name in enumerate(names, 1)]


# modelDescription.xml


def _description(
    identifier: str, inputs: list[InputVariable], outputs: list[str], unit_of: dict[str, str]
) -> Element:
    name, count = Counter([*(each.name for each in inputs), *outputs]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"An FMU cannot have two variables named {name!r}. Rename one.")
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=identifier)
    root.set("generationTool", f"sklearn_cas4dl {__version__}")
    root.set("variableNamingConvention", "flat")
    root.set("numberOfEventIndicators", "0")
    exchange = SubElement(root, "ModelExchange", completedIntegratorStepNotNeeded="true")
    stepping = SubElement(root, "CoSimulation", canHandleVariableCommunicationStepSize="true")
    for interface in exchange, stepping:
        interface.set("modelIdentifier", identifier)
        SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{identifier}.c")

    # The schema fixes the order of the sections.
    units = SubElement(root, "UnitDefinitions")
    types = SubElement(root, "TypeDefinitions")
    log_categories = SubElement(root, "LogCategories")
    variables = SubElement(root, "ModelVariables")
    structure = SubElement(root, "ModelStructure")
    for unit in dict.fromkeys(unit_of.values()):
        SubElement(units, "Unit", name=unit)
    type_of = _add_enumerations(types, [each for each in inputs if each.levels])
    for category, meaning in LOG_CATEGORIES.items():
        SubElement(log_categories, "Category", name=category, description=meaning)
    for each in inputs:
        value = _add_variable(variables, each.name, "input", each.type, unit_of.get(each.name))
        _describe_input(value, each, type_of.get(each.name))
    for name in outputs:
        _add_variable(variables, name, "output", "Real", unit_of.get(name))
    for section in SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns"):
        for index in range(len(inputs), len(variables)):
            SubElement(section, "Unknown", index=str(index + 1))
    for section in units, types:
        if not len(section):
            root.remove(section)
    _refuse_control_characters(root)
    return root


def _refuse_control_characters(root: Element) -> None:
    texts = (text for element in root.iter() for text in element.attrib.values())
    for text in texts:
        if UNWRITABLE.search(text):
            raise ValueError(f"An FMU cannot hold the control character in {text!r}. Rename it.")


def _add_enumerations(types: Element, categories: list[InputVariable]) -> dict[str, str]:
    """Define a type for each category, and return the types' names by the inputs'."""
    names = [each.name for each in categories]
    type_names = _modelica_names([f"{name} levels" for name in names], "category")
    for category, type_name in zip(categories, type_names, strict=True):
        items = SubElement(SubElement(types, "SimpleType", name=type_name), "Enumeration")
        levels = [str(level) for level in category.levels or ()]
        for code, name in enumerate(_modelica_names(levels, "level")):
            SubElement(items, "Item", name=name, value=str(code + 1), description=levels[code])
    return dict(zip(names, type_names, strict=True))


def _add_variable(
    variables: Element, name: str, causality: str, type_name: str, unit: str | None
) -> Element:
    reference = str(len(variables))
    variable = SubElement(variables, "ScalarVariable", name=name, valueReference=reference)
    variable.set("causality", causality)
    variable.set("variability", "continuous" if type_name == "Real" else "discrete")
    value = SubElement(variable, type_name)
    if unit and type_name == "Real":
        value.set("unit", unit)
    elif unit:  # FMI gives units to real numbers only
        variable.set("description", f"in {unit}")
    return value


def _describe_input(value: Element, variable: InputVariable, enumeration: str | None) -> None:
    written = float if variable.type == "Real" else int
    value.set("start", "false" if variable.type == "Boolean" else repr(written(variable.start)))
    if enumeration:
        value.set("declaredType", enumeration)
    elif variable.type != "Boolean" and math.isfinite(variable.low):
        value.set("min", repr(written(variable.low)))
        value.set("max", repr(written(variable.high)))


# The source and the binary


def _definitions(
    identifier: str, guid: str, inputs: list[InputVariable], n_outputs: int
) -> list[str]:
    """Return what ``_fmu.c`` needs. None of the user's text is in it."""
    kinds = "".join(each.type[0].lower() for each in inputs)
    lines = [
        # CMake, with which FMPy compiles a unit, defines the second name for a shared library.
        f"#if defined FMI2_OVERRIDE_FUNCTION_PREFIX || defined {identifier}_EXPORTS",
        "#undef FMI2_FUNCTION_PREFIX",
        "#elif !defined FMI2_FUNCTION_PREFIX",
        f"#define FMI2_FUNCTION_PREFIX {identifier}_",
        "#endif",
        f"#define N_INPUTS {len(inputs)}",
        f"#define N_OUTPUTS {n_outputs}",
        f"#define EVALUATE {identifier}_{FUNCTION}",
        f'static const char GUID[] = "{guid}";',
        f'static const char INPUT_KIND[] = "{kinds}"; /* real, integer, boolean, enumeration */',
    ]
    for table in "start", "low", "high":
        numbers = ", ".join(repr(float(getattr(each, table))) for each in inputs)
        numbers = numbers.replace("inf", "INFINITY")
        lines.append(f"static const double INPUT_{table.upper()}[] = {{{numbers}}};")
    return lines


def _places_of_binary(identifier: str) -> list[str]:
    """FMI 2.0.5 keeps its older folders for x86, but on ARM, FMPy too looks only in those."""
    if sys.platform not in SYSTEMS:
        raise OSError(f"FMI 2.0 has no name for {platform.system()}.")
    system, on_arm, suffix = SYSTEMS[sys.platform]
    n_bits = sys.maxsize.bit_length() + 1
    folders = [f"{system}{n_bits}"]
    if n_bits == 64 and platform.machine().lower() in ("arm64", "aarch64"):
        folders.append(on_arm)
    return [f"binaries/{folder}/{identifier}{suffix}" for folder in folders]


def _compiled(source: str) -> bytes:
    """Build a shared library, whose functions have the standard's names without a prefix."""
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    compiler = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt") or (found and [found])
    if not compiler:
        raise OSError("No C compiler was found.")
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
    flags.append("-DFMI2_OVERRIDE_FUNCTION_PREFIX")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_text(source, encoding="utf-8")
        command = [*compiler, *flags, "unit.c", "-o", "unit.library", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"{compiler[0]} failed ({done.stderr.strip()[-300:]}).")
        return Path(folder, "unit.library").read_bytes()
