"""Markdown tables."""


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(value):
    if isinstance(value, str):
        return value
    if 10 <= abs(value) < 1e5:
        return f"{value:,.0f}"
    return f"{value:.2g}" if 0.01 <= abs(value) < 10 or value == 0 else f"{value:.1e}"
