"""Logs as solvers might print them, made with the cells that each question means."""

import random
from dataclasses import dataclass

SUBJECTS = ["displacements", "forces", "stresses", "heat flux", "loading", "natural modes"]
TITLES = [
    " {} for set ALL and time 0.1000000E+01",
    "   ------ {} ------",
    "{}",
    "# {}",
    "Table of {}:",
    "*** {} (step 2) ***",
]
NAMES = ["Temp", "Press", "Energy", "Volume", "Drag", "Lift", "Torque"]
UNITS = ["(K)", "(Pa)", "(J)", "(m^3)", "(N)"]
WORDS = ["LEFT", "RIGHT", "LINEAR"]
LABELS = ["inlet", "outlet", "wall", "top", "base", "rim", "tip", "hub"]
MESSAGES = [
    "WARNING: 3 elements are distorted",
    " *WARNING in solve: step 12 is slow",
    "Note: the tolerance is 1e-6",
    "the step was halved",
    "Writing restart file",
    "Remeshing",
    "3 warnings were issued",
    "# checkpoint",
]
# No list of words tells these from titles, headers and rows.
ODD_MESSAGES = [
    "step cut",
    "no convergence",
    "new mesh",
    "Step rejection",
    "checkpoint",
    "RESTART FILE",
    "Iteration 5 / 20",
    "dt = 0.25",
    "Schrittweite halbiert",
    "Warnung: 3 Elemente verzerrt",
    "*** WARNUNG ***",
    "3 Warnungen",
    "3 von 10 Elementen",
    "pas de temps réduit",
    "maillage mis à jour, reprise",
    "Nuevo mallado:",
    "   ------ reinicio ------",
    "шаг уменьшен",
    "步长减半",
]
CHATTER = [
    "Loop time of 0.245 on 1 procs for 200 steps with 256 atoms",
    "Setting up the run ...",
    "  1 by 1 by 1 MPI processor grid",
    "Time = 0.5",
    "94.6% CPU use with 1 MPI tasks x 1 OpenMP threads",
    "Press and Temp are computed every 10 steps",
    "Total wall time: 0:00:01",
]


@dataclass
class Table:
    subject: str
    names: list[str]  # of the columns after the first; none without a header
    rows: list[list[str]]  # a missing cell is blank

    def column(self, position, start=0):
        """Return its numbers; None where it has none to give."""
        try:
            return [float(row[position]) for row in self.rows[start:]] or None
        except ValueError:
            return None


def _cells(rng, width, start, is_padded, is_uneven):
    form = rng.choice(["{:.6E}", "{:.4f}", "{:.5g}", "{:.3e}"])
    step, is_labelled = rng.choice([1, 1, 10, 0.25]), rng.random() < 0.15
    worded = rng.randrange(1, width) if width > 2 and rng.random() < 0.25 else None
    rows = []
    for k in range(rng.randint(1, 7)):
        row = [form.format(rng.uniform(-99, 99)) for _ in range(width)]
        if is_uneven:
            start += step * rng.choice([-0.5, 0, 0, 2])
        row[0] = LABELS[k] if is_labelled else f"{start + k * step:g}"
        if worded:
            row[worded] = "" if is_padded and k and rng.random() < 0.2 else rng.choice(WORDS)
        if rng.random() < 0.03:
            row[rng.randrange(1, width)] = rng.choice(["********", "n/a"])
        rows.append(row)
    return rows


def _interruption(rng, header):
    """Return the lines that come between two rows of an untidy log."""
    message = rng.choice(ODD_MESSAGES + MESSAGES)
    return rng.choice(
        [
            [message],
            [message],
            [message],
            [message, rng.choice(ODD_MESSAGES)],
            [""],
            ["", message],
            ["", message, ""],
            [message, *header],
        ]
    )


def make_log(seed, is_untidy=False):
    """Return the text, and the tables in it.

    An untidy log also has odd messages, blank lines, uneven steps, and lines that wrap.
    """
    rng = random.Random(seed)
    title, case = rng.choice(TITLES), rng.choice([str, str.upper, str.capitalize])
    layout = rng.choice([">", ">", "<", " ", ",", ";", "\t"])
    has_header, has_units, has_rule = (rng.random() < chance for chance in (0.7, 0.3, 0.3))
    mark, spacing = rng.choice(["", "", "#"]), [""] * rng.choice([0, 1, 1])
    width, start = rng.randint(2, 5), 1
    names = rng.sample(NAMES, width - 1)

    wraps = rng.choice([None] * 6 + ["header", "both"]) if is_untidy else None

    def pieces(cells, is_wrapped):
        """Three cells fit on a narrow page."""
        return [cells[:3], cells[3:]] if is_wrapped and len(cells) > 3 else [cells]

    def line(cells):
        if layout in "<>":
            return "".join(f"{cell:{layout}15}" for cell in cells).rstrip()
        return layout.join(cells)

    def header_line(cells):
        return (
            f"{mark} {line(cells)}" if mark and layout != ">" else mark + line(cells)[len(mark) :]
        )

    lines, tables = rng.sample(CHATTER, rng.randint(0, 2)), []
    for subject in rng.choices(SUBJECTS, k=rng.randint(1, 4)):
        if rng.random() < 0.4:
            width = rng.randint(2, 6 if is_untidy else 5)
            names = rng.sample(NAMES, width - 1)
        is_uneven = is_untidy and rng.random() < 0.3
        rows = _cells(rng, width, start, layout in "<>", is_uneven) if rng.random() < 0.95 else []
        start = rng.choice([1, 1, start + len(rows), start + 100])
        lines += [*spacing, case(title.format(subject)), *spacing]
        header = []
        if has_header:
            header += map(header_line, pieces(["Step", *names], wraps))
            header += map(header_line, pieces(["(-)", *UNITS[: width - 1]], wraps) * has_units)
            header += ["-" * 40] * has_rule
        lines += header
        # With no header, a wrapped row or two look just like a table of more rows.
        is_wrapped = wraps == "both" and (has_header or len(rows) > 2)
        # So does a labelled row whose second line begins with a word, and is as long as its first.
        if width == 6 and any(row[0] in LABELS and row[3] in WORDS for row in rows):
            is_wrapped = False
        for k, row in enumerate(rows):
            if k and rng.random() < 0.06:
                lines.append(rng.choice(MESSAGES))
            elif k and is_untidy and rng.random() < 0.12:
                lines += _interruption(rng, header)
            lines += map(line, pieces(row, is_wrapped))
        lines += rng.sample(CHATTER, rng.choice([0, 0, 1, 2]))
        tables.append(Table(case(title.format(subject)), names * has_header, rows))
    return "\n".join(lines) + "\n", tables


def questions(tables):
    """Yield rules of the study file, each with the values that it means, or None."""
    for title in dict.fromkeys(table.subject for table in tables):
        same = [table for table in tables if table.subject == title]
        for position in range(1, len(same[-1].rows[0]) if same[-1].rows else 2):
            yield {"after": title, "column": position + 1}, same[-1].column(position)
        yield {"after": title, "column": 2, "occurrence": 1}, same[0].column(1)
        for position, name in enumerate(same[-1].names, 1):
            yield {"after": title, "column": name}, same[-1].column(position)
    for name in dict.fromkeys(name for table in tables for name in table.names):
        meant = [(table, table.names.index(name) + 1) for table in tables if name in table.names]
        yield {"column": name}, Table.column(*meant[-1])
        yield {"column": name.lower(), "row": -1}, Table.column(*meant[-1], start=-1)
        yield {"column": name, "occurrence": 1}, Table.column(*meant[0])


SPACED_NAMES = ["Kinetic En.", "Peak flow", "Pres. DC (bar)", "Depth", "Head loss (m)", "Volume"]
GROUPS = ["Inlet", "Hours Full", "Share of Time", "Well 2"]
PLACES = ["Pond", "Pond 2", "J1", "J10", "Outfall", "North pond", "Weir"]
HEADINGS = ["Node Summary", "Flooding Summary", "Link results", "STORAGE", "Energies"]


def _heading(style, title):
    rule = style[0] * len(title)
    return {
        "* above and below": [rule, title, rule],
        "* below": [title, rule],
        "= below": [title, rule],
        "- around": [f"----- {title} -----"],
        "plain": [title],
    }[style]


def _report_table(rng):
    """Return the lines, the names by which the columns can be asked for, and the rows."""
    names = rng.sample(SPACED_NAMES, 2)
    groups = rng.sample(GROUPS, rng.choice([0, 0, 1, 2]))
    header = []
    if groups:
        dashed = "".join(f" {f' {group} ':-^29}" for group in groups)
        header.append(f"{rng.choice(['', 'Drainage']):12}{dashed}")
        asked = [f"{group} {name}" for group in groups for name in names]
        names *= len(groups)
    else:
        names = asked = rng.sample(SPACED_NAMES, rng.randint(1, 5))
    header.append("Place       " + "".join(f"{name:>15}" for name in names))
    rule = ["-" * len(header[-1])] * rng.choice([0, 1])

    form = rng.choice(["{:.3f}", "{:.5e}"])
    places = rng.sample([place for place in PLACES if " " not in place], rng.randint(1, 4))
    if rng.random() < 0.3:
        places = rng.sample(PLACES, rng.randint(1, 5))
    rows = [[place, *(form.format(rng.uniform(-99, 99)) for _ in names)] for place in places]
    for row in rows:
        if rng.random() < 0.04:
            row[rng.randrange(1, len(row))] = "********"
    body = [f"{row[0]:12}" + "".join(f"{cell:>15}" for cell in row[1:]) for row in rows]
    return [*rule, *header, *rule, *body], asked, rows


def make_report(seed):
    """Return a report in sections, and rules that each mean some values, or None.

    It has underlined titles, remarks, sections with no table, groups of columns, names with spaces
    in them, and dot leaders.
    """
    rng = random.Random(seed)
    style = rng.choice(["* above and below"] * 2 + ["* below", "= below", "- around", "plain"])
    *titles, absent = rng.sample(HEADINGS, 4)
    lines = []
    asked = [({"after": absent, "column": 2, "reduce": "sum", "default": -1}, [-1])]
    for title in titles:
        lines += ["", *_heading(style, title), *[""] * rng.choice([0, 1, 1])]
        if rng.random() < 0.25:
            lines.append("No places were flooded.")
            asked.append(({"after": title, "column": 2}, None))
            asked.append(({"after": title, "column": 2, "row": 1, "default": -1}, [-1]))
            continue
        lines += ["Flooding refers to all water that overflows."] * (rng.random() < 0.2)
        printed, names, rows = _report_table(rng)
        lines += printed
        table = Table(title, names, rows)
        for position, name in enumerate(names, 1):
            asked.append(({"after": title, "column": name, "default": -1}, table.column(position)))
            if not any(" " in row[0] for row in rows):
                asked.append(({"after": title, "column": position + 1}, table.column(position)))
        for place in PLACES:
            own = Table(title, names, [row for row in rows if row[0] == place])
            rule = {"after": title, "column": names[-1], "row": place, "default": -1}
            asked.append((rule, own.column(-1)))
        asked.append(({"after": title, "column": "Missing", "default": -1}, None))

    lines += ["", *_heading(style, "Balance")]
    for label in "Continuity Error (%)", "Final storage":
        leader = rng.choice([" ........  ", "......", " . . . .  ", " ..... : ", " … "])
        value = rng.choice(["-0.042", "17", ".5", "2.5e3"])
        if leader.endswith(".") and value == ".5":
            value = "0.5"
        lines.append(f"{label}{leader}{value}")
        asked.append(({"after": label}, [float(value)]))
    indent = rng.choice(["", "  "])
    return "".join(f"{indent}{line}\n" for line in lines), asked
