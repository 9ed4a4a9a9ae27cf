"""FITS headers, and tables read a block at a time.

astropy writes our files but does not read them: it holds a gzipped or remote table in memory
whole, and reports a truncated one through a warning, which threads cannot catch safely.
"""

import contextlib
import gzip
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.core.types import Floats
from xmodal.io.checksums import MODULUS, word_sum
from xmodal.storage.files import GZIP_MAGIC, Origin, open_binary, write_bytes

FITS_MAGIC = b"SIMPLE  ="

_RECORD = 2880
_OWN_KEYWORDS = ("EXTNAME", "DESCR", "DATASUM", "CHECKSUM")  # an extension does not inherit them
_BLOCK_BYTES = 2**22
_CARD = re.compile(r"(?:HIERARCH )?([\w -]+?)\s*=\s*(?:'((?:[^']|'')*)'|([^/]*))")
_NUMERIC = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_WIDTHS = dict(zip("LBAIJEKDCPMQ", (1, 1, 1, 2, 4, 4, 8, 8, 8, 8, 16, 16), strict=True), X=1 / 8)
_PIXELS = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class Column:
    """A numeric column: `repeat` values of type `dtype` from byte `offset` of every row."""

    name: str
    unit: str
    dtype: str
    repeat: int
    offset: int
    scale: float
    zero: float
    null: float


@dataclass(frozen=True)
class Hdu:
    """A header, and where its data lie. An image counts as a table with one column."""

    header: Mapping[str, str]
    comments: str
    is_table: bool
    columns: tuple[Column, ...]
    rows: int
    row_bytes: int
    start: int
    number: int
    """Its place in the file, where the primary HDU is 0."""
    header_start: int
    end: int

    def keyword(self, *names: str) -> str:
        """The value of the first of these keywords that is set, or an empty string."""
        return next((self.header[name] for name in names if self.header.get(name)), "")


class FitsFile:
    """An open FITS file, gzipped or not."""

    def __init__(self, file: Any, origin: Origin) -> None:
        self.origin = origin
        self._sums: dict[int, tuple[int, int]] = {}  # by HDU: how far it is summed, and the sum
        self._size = file.seek(0, io.SEEK_END)
        file.seek(0)
        self._zipped = file.read(2) == GZIP_MAGIC
        if self._zipped:  # a gzip stream ends with its unpacked size, modulo 2^32
            file.seek(max(self._size - 4, 0))
            self._size = int.from_bytes(file.read(4), "little")
        file.seek(0)
        self._file = gzip.GzipFile(fileobj=file, mode="rb") if self._zipped else file
        if self._file.read(len(FITS_MAGIC)) != FITS_MAGIC:
            raise origin.error("this is not a FITS file; check the path and the download")

    def hdus(self) -> Iterator[Hdu]:
        """The HDUs that hold data, each with the primary header's keywords as defaults."""
        position = count = 0
        primary: dict[str, str] = {}
        preface = ""
        while cards := self._cards(position):
            start = position + _padded(80 * len(cards))
            own = dict(_keywords(cards))
            comments = "\n".join(card[8:] for card in cards if card.startswith("COMMENT"))
            try:
                hdu, size = _describe(
                    {**primary, **own}, preface + comments, position, start, count
                )
            except (KeyError, ValueError) as error:
                raise self.origin.error(f"its FITS header is damaged ({error})") from None
            if position == 0:
                unshared = *_OWN_KEYWORDS, *(("BUNIT", "BTYPE", "BSCALE", "BZERO") if size else ())
                primary = {name: value for name, value in own.items() if name not in unshared}
                preface = "" if size else f"{comments}\n"
            if size:
                self._require(start + size)
                yield hdu
            position, count = start + _padded(size), count + 1

    def chosen(self, choice: str | int | None) -> list[Hdu]:
        """The HDU of this number or EXTNAME; for None, all that hold data."""
        hdus = list(self.hdus())
        if choice is None:
            return hdus
        names = {own.number: own.keyword("EXTNAME") for own in hdus}
        wanted = str(choice).casefold()
        found = [own for own in hdus if wanted in (str(own.number), names[own.number].casefold())]
        if len(found) != 1:
            listed = ", ".join(f"{number} {name}".strip() for number, name in names.items())
            raise self.origin.error(
                f"hdu = {choice!r} is not one of its HDUs with data, which are: {listed or 'none'}"
            )
        return found

    def blocks(
        self, hdu: Hdu, columns: Sequence[Column], *, first_row: int = 0, count: int = 0
    ) -> Iterator[list[Floats]]:
        """The values of `columns`, a few megabytes at a time, as flat native float64 arrays.

        They are those of `count` rows, or else of all from the `first_row` on.
        """
        step = max(1, _BLOCK_BYTES // hdu.row_bytes)
        self._file.seek(hdu.start + first_row * hdu.row_bytes)
        for row in range(first_row, end := first_row + count if count else hdu.rows, step):
            count = min(step, end - row)
            content = self._file.read(count * hdu.row_bytes)
            if len(content) < count * hdu.row_bytes:
                raise self._cut_short()
            self._add_to_sum(hdu, hdu.start + row * hdu.row_bytes, content)
            yield [self._values(content, count, hdu, column) for column in columns]

    def verify(self, *hdus: Hdu) -> None:
        """Test the checksums that these HDUs have, and that of a gzipped file."""
        for hdu in {own.number: own for own in hdus if own.keyword("DATASUM", "CHECKSUM")}.values():
            self._verify_sums(hdu)
        if self._zipped:
            self._file.seek(0, io.SEEK_END)

    def _add_to_sum(self, hdu: Hdu, position: int, content: bytes) -> None:
        """As the data go by, so that they need not be read twice."""
        reached, total = self._sums.get(hdu.number, (hdu.start, 0))
        if position == reached and hdu.keyword("DATASUM", "CHECKSUM"):
            self._sums[hdu.number] = reached + len(content), total + word_sum(content, position)

    def _verify_sums(self, hdu: Hdu) -> None:
        self._file.seek(position := self._sums.setdefault(hdu.number, (hdu.start, 0))[0])
        while content := self._file.read(min(hdu.end - position, _BLOCK_BYTES)):
            self._add_to_sum(hdu, position, content)
            position += len(content)
        data, stated = self._sums[hdu.number][1], hdu.keyword("DATASUM")
        self._file.seek(hdu.header_start)
        header = word_sum(self._file.read(hdu.start - hdu.header_start))
        keyword, has_checksum = (
            "DATASUM" if stated.isdecimal() else "CHECKSUM",
            hdu.keyword("CHECKSUM").strip("0"),
        )
        expected = int(stated) if stated.isdecimal() else -header if has_checksum else data
        if has_checksum and (header + expected) % MODULUS:
            # As when healpy is given the header of one map for another.
            self.origin.warn(
                f"the header of HDU {hdu.number} has changed since its CHECKSUM was made"
                + (", and so have its data." if (expected - data) % MODULUS else ".")
            )
        elif (expected - data) % MODULUS:
            raise self.origin.error(
                f"HDU {hdu.number} does not match its checksum ({keyword}), so it is damaged; copy "
                "or download it again. If you have changed it, renew or remove that keyword"
            )

    def _values(self, content: bytes, rows: int, hdu: Hdu, column: Column) -> Floats:
        dtype = np.dtype(column.dtype)
        stored: NDArray[Any] = np.ndarray(
            (rows, column.repeat), dtype, content, column.offset, (hdu.row_bytes, dtype.itemsize)
        )
        if dtype.kind == "S":
            is_ascii = hdu.keyword("XTENSION") == "TABLE"
            stored = np.char.replace(stored, b"D", b"E") if is_ascii else stored == b"T"
        try:
            with np.errstate(invalid="ignore"):  # signalling NaNs
                values = stored.astype(np.float64).ravel()
        except ValueError:
            raise self.origin.error(f"column {column.name} holds text, not numbers") from None
        if not math.isnan(column.null):
            values[values == column.null] = np.nan
        if (column.scale, column.zero) != (1, 0):
            values = values * column.scale + column.zero
        return values

    def _cards(self, position: int) -> list[str]:
        """The cards of the header at `position`, with END; none at the end of the file."""
        self._file.seek(position)
        cards: list[str] = []
        while True:
            record = self._file.read(_RECORD).decode("latin-1")
            if position and not cards and not (record and "XTENSION".startswith(record[:8])):
                return []
            if len(record) < _RECORD:
                raise self._cut_short()
            for start in range(0, _RECORD, 80):
                cards.append(record[start : start + 80])
                if cards[-1][:8] == "END     ":
                    return cards

    def _require(self, size: int) -> None:
        if self._zipped and (self._size < size or self._size % _RECORD):
            self._size = self._file.seek(0, io.SEEK_END)
        if self._size < size:
            raise self._cut_short()

    def _cut_short(self) -> Exception:
        return self.origin.error("the file is cut short (truncated); copy or download it again")


@contextlib.contextmanager
def open_fits(origin: Origin) -> Iterator[FitsFile]:
    """The FITS file at `origin`."""
    with open_binary(origin) as file:
        yield FitsFile(file, origin)


def _padded(size: int) -> int:
    return -(-size // _RECORD) * _RECORD


def _keywords(cards: list[str]) -> Iterator[tuple[str, str]]:
    for card in cards:
        if not card.startswith(("COMMENT", "HISTORY")) and (match := _CARD.match(card)):
            yield match[1].upper(), _unescape((match[2] or match[3] or "").strip())


def number(text: str, default: float) -> float:
    """A keyword's value as a number, or `default` if it is not one."""
    try:
        return float(text.upper().replace("D", "E"))
    except ValueError:
        return default


def escape(name: str) -> str:
    """A name in the characters that FITS allows: μ becomes _x3bc_. Reading undoes this."""
    return re.sub(r"\W", lambda sign: f"_x{ord(sign[0]):x}_", name, flags=re.A)


def _unescape(text: str) -> str:
    return re.sub(r"_x([0-9a-f]{2,5})_", lambda code: chr(int(code[1], 16)), text)


def _describe(
    header: dict[str, str], comments: str, position: int, start: int, place: int
) -> tuple[Hdu, int]:
    """The HDU with this header, and the bytes that its data take."""
    shape = [int(header[f"NAXIS{axis + 1}"]) for axis in range(int(header["NAXIS"]))] or [0]
    bits, heap = int(header["BITPIX"]), int(header.get("PCOUNT", 0))
    if min(*shape, heap) < 0:
        raise ValueError("a negative size")
    row_bytes, rows = shape[0] * abs(bits) // 8, math.prod(shape[1:])
    is_table = header.get("XTENSION", "").endswith("TABLE")
    if is_table:
        columns = tuple(_columns(header, row_bytes))
    else:
        scaling = _scaling(header, "BSCALE", "BZERO", "BLANK")
        columns = (Column("", header.get("BUNIT", ""), _PIXELS[bits], shape[0], 0, *scaling),)
    size = rows * row_bytes
    size += heap * bool(size)
    extent = start, place, position, start + _padded(size)
    return Hdu(header, comments, is_table, columns, rows, row_bytes, *extent), size


def _columns(header: dict[str, str], row_bytes: int) -> Iterator[Column]:
    offset = 0
    for n in range(1, int(header["TFIELDS"]) + 1):
        form = re.match(r"(\d*)([A-Z])(\d*)", header[f"TFORM{n}"].upper())
        if form is None:
            raise ValueError(f"TFORM{n}")
        if header["XTENSION"] == "TABLE":
            offset, repeat, width = int(header[f"TBCOL{n}"]) - 1, 1, int(form[3])
            dtype = None if form[2] == "A" else f"S{width}"
        else:
            repeat = int(form[1] or 1)
            dtype, width = _NUMERIC.get(form[2]), math.ceil(repeat * _WIDTHS[form[2]])
        if offset < 0 or offset + width > row_bytes:
            raise ValueError(f"column {n} lies outside the row")
        if dtype and width:
            name, unit = header.get(f"TTYPE{n}", ""), header.get(f"TUNIT{n}", "")
            scaling = _scaling(header, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
            yield Column(name, unit, dtype, repeat, offset, *scaling)
        offset += width


def _scaling(header: dict[str, str], *names: str) -> tuple[float, float, float]:
    scale, zero, null = (header.get(name, "") for name in names)
    return number(scale, 1), number(zero, 0), number(null, math.nan)


TableColumns = Mapping[str, tuple[NDArray[Any], str]]
"""Values and unit, by column name."""


def write_tables(url: str, tables: Sequence[tuple[TableColumns, Mapping[str, Any]]]) -> None:
    """Write binary tables, each given as columns and keywords, in one atomic step."""
    from astropy.io import fits

    hdus = fits.HDUList([fits.PrimaryHDU()])
    for columns, keywords in tables:
        arrays = [values for values, _ in columns.values()]
        dtype = [(escape(name), values.dtype) for name, (values, _) in columns.items()]
        hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, dtype))
        hdu.header.update({f"TUNIT{n}": unit for n, (_, unit) in enumerate(columns.values(), 1)})
        hdu.header.update(keywords)
        hdus.append(hdu)
    _write(url, hdus)


def write_images(url: str, images: Sequence[tuple[NDArray[Any], Mapping[str, Any]]]) -> None:
    """The same for images, of which the first is the primary HDU."""
    from astropy.io import fits

    hdus = fits.HDUList()
    for values, keywords in images:
        hdus.append((fits.ImageHDU if hdus else fits.PrimaryHDU)(values))
        hdus[-1].header.update(keywords)
    _write(url, hdus)


def _write(url: str, hdus: Any) -> None:
    content = io.BytesIO()
    hdus.writeto(content)
    write_bytes(url, content.getbuffer())
