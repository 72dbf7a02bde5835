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
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .. import __version__
from .._core.files import replacing
from .._core.typing import Array
from ..tables import Columns, Outputs
from ._c import c_source
from ._piece import Piece

TYPES = {"float": "Real", "integer": "Integer", "boolean": "Boolean", "category": "Enumeration"}
LARGEST_INTEGER = 2**31 - 1
# XML cannot hold these, or turns them into spaces.
UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# For each system, FMI's name for it and its libraries' suffix.
SYSTEMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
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


def write_fmu(
    path: str | os.PathLike[str],
    piece: Piece,
    columns: Columns,
    outputs: Outputs,
    seen: Array | None,
    ranges: Mapping[str, tuple[float, float]],
    units: Mapping[str, str],
) -> None:
    identifier = re.sub("[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    if not identifier[:1].isalpha():
        identifier = f"surrogate_{identifier}"
    inputs = _inputs(columns, seen, ranges)
    unit_of = _units_by_variable(units, inputs, outputs)
    description = _description(identifier, inputs, outputs.labels, unit_of)
    function = c_source(piece, columns, outputs, f"{identifier}_{FUNCTION}")
    digest = hashlib.sha256(tostring(description) + function.encode()).digest()
    description.set("guid", guid := f"{{{uuid.UUID(bytes=digest[:16])}}}")
    source = "\n".join([function, *_definitions(identifier, guid, inputs, outputs.size)])
    source += "\n\n" + files(__package__).joinpath("_fmu.c").read_text(encoding="utf-8")
    indent(description)
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "modelDescription.xml", tostring(description, "UTF-8", xml_declaration=True)
        )
        archive.writestr(f"sources/{identifier}.c", source)
        try:
            archive.writestr(*_compiled(identifier, source))
        except OSError as error:
            warnings.warn(
                f"{Path(path).name} has its source but no binary: {error} Install a C compiler or "
                "name one in CC, or let the importing tool compile the unit.",
                stacklevel=3,
            )


# The variables


def _inputs(
    columns: Columns, seen: Array | None, ranges: Mapping[str, tuple[float, float]]
) -> list[InputVariable]:
    names = columns.names or [f"x{j}" for j in range(columns.n_features)]
    numbers = [n for n, k in zip(names, columns.kinds, strict=True) if k in ("float", "integer")]
    _refuse_unknown("ranges", ranges, numbers)
    inputs = []
    for j, (name, kind, levels) in enumerate(
        zip(names, columns.kinds, columns.levels, strict=True)
    ):
        low, high = -math.inf, math.inf
        if name in ranges:
            low, high = _checked_range(name, ranges[name])
        elif name not in numbers:
            low, high = (1, len(levels)) if levels else (0, 1)
        elif seen is not None:
            low, high = seen[:, j].tolist()
            low, high = _rounded_outwards(low, high) if kind == "float" else (low, high)
        if kind == "integer" and math.isfinite(low) and max(-low, high) > LARGEST_INTEGER:
            kind = "float"
        inputs.append(InputVariable(name, TYPES[kind], low, high, levels))
    return inputs


def _checked_range(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"ranges[{name!r}] must be a finite (low, high); got {given!r:.60}.")
    return low, high


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """A sample of a pool stops just short of its ends, and importers enforce a range."""

    def places(end: float) -> int:
        keeps_sign = low > 0 or high < 0
        size = min(high - low, abs(end)) if keeps_sign else high - low
        return 2 - round(math.log10(size))

    if low == high:
        return low, high
    below, above = places(low), places(high)
    return (
        min(low, round(math.floor(low * 10.0**below) / 10.0**below, below)),
        max(high, round(math.ceil(high * 10.0**above) / 10.0**above, above)),
    )


def _units_by_variable(
    units: Mapping[str, str], inputs: list[InputVariable], outputs: Outputs
) -> dict[str, str]:
    """A curve's unit goes to each of its values."""
    labels = outputs.labels
    members = {name: [labels[k] for k in places] for name, places in outputs.groups().items()}
    members |= {name: [name] for name in (*labels, *(each.name for each in inputs))}
    _refuse_unknown("units", units, list(members))
    if not all(isinstance(unit, str) for unit in units.values()):
        raise TypeError(f"units must be text, such as 'mm'; got {units!r:.80}.")
    return {variable: unit for name, unit in units.items() if unit for variable in members[name]}


def _refuse_unknown(argument: str, given: Mapping[str, Any], names: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by name; got {given!r:.60}.")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names {unknown[0]!r}, which is not among {names[:12]}.")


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
    units, types = SubElement(root, "UnitDefinitions"), SubElement(root, "TypeDefinitions")
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    for unit in dict.fromkeys(unit_of.values()):
        SubElement(units, "Unit", name=unit)
    for each in inputs:
        value = _add_variable(variables, each.name, "input", each.type, unit_of.get(each.name))
        _describe_input(value, each, types)
    for name in outputs:
        _add_variable(variables, name, "output", "Real", unit_of.get(name))
    for section in SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns"):
        for index in range(len(inputs), len(variables)):
            SubElement(section, "Unknown", index=str(index + 1))
    for section in units, types:
        if not len(section):
            root.remove(section)
    for element in root.iter():
        if UNWRITABLE.search(text := element.get("name", "")):
            raise ValueError(f"An FMU cannot hold the control character in {text!r}. Rename it.")
    return root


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


def _describe_input(value: Element, variable: InputVariable, types: Element) -> None:
    written = float if variable.type == "Real" else int
    value.set("start", "false" if variable.type == "Boolean" else repr(written(variable.start)))
    if variable.levels:
        value.set("declaredType", type_name := f"{variable.name} levels")
        items = SubElement(SubElement(types, "SimpleType", name=type_name), "Enumeration")
        for number, level in enumerate(variable.levels, 1):
            SubElement(items, "Item", name=str(level), value=str(number))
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


def _compiled(identifier: str, source: str) -> tuple[str, bytes]:
    """Return the binary's place in the unit, and its bytes."""
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    compiler = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt") or (found and [found])
    if not compiler:
        raise OSError("No C compiler was found.")
    if sys.platform not in SYSTEMS:
        raise OSError(f"FMI 2.0 has no name for {platform.system()}.")
    system, suffix = SYSTEMS[sys.platform]
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_text(source, encoding="utf-8")
        command = [*compiler, *flags, "unit.c", "-o", f"unit{suffix}", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"{compiler[0]} failed ({done.stderr.strip()[-300:]}).")
        binary = Path(folder, f"unit{suffix}").read_bytes()
    return f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{identifier}{suffix}", binary
