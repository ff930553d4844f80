"""Synthetic inputs. No figure here describes a real population."""

import datetime
import zipfile
from xml.sax.saxutils import escape

import pytest

import jaxmort as jm

TITLES = {"Deaths": "Deaths", "Exposures": "Exposure to risk", "Mx": "Death rates"}


@pytest.fixture
def write_hmd():
    """Write an HMD file. Females have scale * (100 * year index + age index + 1), and males twice that."""

    def write(folder, kind="Deaths", *, place="Synthetica", grid="1x1", years=(2000, 2001), **options):
        scale = {"Deaths": 1, "Exposures": 1000, "Mx": 0.001}[kind]
        lines = [
            f"{place}, {TITLES[kind]} (period {grid}), \tLast modified: never (synthetic)",
            "",
            "  Year          Age             Female            Male           Total",
        ]
        for y, year in enumerate(years):
            for a, age in enumerate(options.get("ages", ("0", "1", "2+"))):
                value = scale * (100 * y + a + 1)
                lines.append(f"{year:>6}{age:>12}{value:21.3f}{2 * value:16.3f}{3 * value:16.3f}")
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / options.get("name", f"{kind}_{grid}.txt")
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write


@pytest.fixture
def write_pair(write_hmd):
    def write(folder, **options):
        return [write_hmd(folder, kind, **options) for kind in ("Deaths", "Exposures")]

    return write


@pytest.fixture
def read_text(tmp_path):
    def read(text, name="table.csv", saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return jm.read(tmp_path / name, **options)

    return read


@pytest.fixture
def write_workbook():
    """Write the smallest .xlsx that holds these sheets, each a list of rows."""
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        if isinstance(value, datetime.date):
            return f'<c r="{place}" s="1"><v>{(value - datetime.date(1899, 12, 30)).days}</v></c>'
        return f'<c r="{place}"><v>{float(value)!r}</v></c>' if value is not None and value == value else ""

    def relations(*targets):
        listed = "".join(
            f'<Relationship Id="r{i}" Type="{office}/{kind}" Target="{target}"/>'
            for i, (kind, target) in enumerate(targets)
        )
        package = "http://schemas.openxmlformats.org/package/2006/relationships"
        return f'<Relationships xmlns="{package}">{listed}</Relationships>'

    def write(path, sheets, merged=(), last_row=""):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
            names = "".join(
                f'<sheet name="{name}" sheetId="{i + 1}" r:id="r{i}"/>' for i, name in enumerate(sheets)
            )
            book.writestr("_rels/.rels", relations(("officeDocument", "xl/workbook.xml")))
            book.writestr(
                "xl/workbook.xml",
                f'<workbook xmlns="{main}" xmlns:r="{office}"><sheets>{names}</sheets></workbook>',
            )
            book.writestr(
                "xl/_rels/workbook.xml.rels",
                relations(*(("worksheet", f"worksheets/sheet{i}.xml") for i in range(len(sheets)))),
            )
            styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
            book.writestr("xl/styles.xml", f'<styleSheet xmlns="{main}">{styles}</styleSheet>')
            merges = "".join(f'<mergeCell ref="{cells}"/>' for cells in merged)
            for i, rows in enumerate(sheets.values()):
                body = "".join(
                    f'<row r="{r}">{"".join(cell(f"{chr(65 + c)}{r}", v) for c, v in enumerate(row))}</row>'
                    for r, row in enumerate(rows, 1)
                )
                book.writestr(
                    f"xl/worksheets/sheet{i}.xml",
                    f'<worksheet xmlns="{main}"><sheetData>{body}{last_row}</sheetData>'
                    f"<mergeCells>{merges}</mergeCells></worksheet>",
                )
        return path

    return write
