"""A reader of FITS headers, and of tables and images a block at a time.

astropy writes our files and unpacks compressed tiles, but does not read files: it keeps a gzipped
or remote table in memory whole, and reports a truncated one through a warning, which threads cannot
catch safely.

A FITS file is a sequence of header-and-data units (HDUs). A header is a list of cards of 80
characters. Both the header and the data are padded to whole records of 2880 bytes.
"""

import contextlib
import gzip
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xmodal.core.types import Floats
from xmodal.io.checksums import MODULUS, word_sum
from xmodal.io.fits_tiles import image_header, unpack_rows
from xmodal.storage.files import GZIP_MAGIC, Origin, open_binary

FITS_MAGIC = b"SIMPLE  ="

_RECORD_BYTES = 2880
_CARD_BYTES = 80
_KEYWORD_BYTES = 8
_BLOCK_BYTES = 2**22  # read at a time

# Keywords of the primary header that an extension does not inherit: the first group never, and
# the second not if the primary HDU has data of its own for them to describe.
_IDENTITY_KEYWORDS = ("EXTNAME", "DESCR", "DATASUM", "CHECKSUM")
_DATA_KEYWORDS = ("BUNIT", "BTYPE", "BSCALE", "BZERO")
# Nor does an image with axes of its own inherit those of a primary image.
_AXIS_KEYWORDS = re.compile(r"(?:PC|CD|PV|CROTA|CDELT|CRPIX|CRVAL|CUNIT|CTYPE)[\d_]+|L..POLE")

# The groups are the keyword, and then either a quoted value or a bare one up to its comment.
_CARD = re.compile(r"(?:HIERARCH )?([\w -]+?)\s*=\s*(?:'((?:[^']|'')*)'|([^/]*))")

# By the letter of a binary table's TFORM. Logical values (L) are the characters T and F.
_TFORM_DTYPES = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_TFORM_BYTES = {
    "X": 1 / 8,
    **dict.fromkeys("LBA", 1),
    "I": 2,
    **dict.fromkeys("JE", 4),
    **dict.fromkeys("KDCP", 8),
    **dict.fromkeys("MQ", 16),
}
_BITPIX_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Scaling(NamedTuple):
    """How stored numbers become values: stored × `scale` + `zero`, or NaN where they are `null`."""

    scale: float
    zero: float
    null: float

    def apply(self, stored: Floats) -> Floats:
        """Return the values of `stored` numbers, which may be changed in place."""
        if not math.isnan(self.null):
            stored[stored == self.null] = np.nan
        if self.scale != 1 or self.zero != 0:
            return stored * self.scale + self.zero
        return stored


@dataclass(frozen=True)
class Column:
    """A numeric column: `repeat` values of type `dtype`, from byte `offset` of every row."""

    name: str
    unit: str
    dtype: str
    repeat: int
    offset: int
    scaling: Scaling


@dataclass(frozen=True)
class Hdu:
    """The header of one HDU, and where its data lie. An image counts as a table with one column.

    Attributes
    ----------
    header
        The values as text, by keyword, including those inherited from the primary header.
    comments
        The text of the COMMENT cards, one to a line.
    columns
        The numeric columns. Others are left out.
    number
        The position in the file, where the primary HDU is 0.
    header_start, data_start
        Offsets in bytes into the file, after any decompression.
    data_bytes
        The size of the data, with any heap but without the padding.
    is_compressed
        Whether it is an image in compressed tiles. Only the offsets and `data_bytes` then describe
        the table that stores it.
    """

    header: Mapping[str, str]
    comments: str
    is_table: bool
    columns: tuple[Column, ...]
    rows: int
    row_bytes: int
    number: int
    header_start: int
    data_start: int
    data_bytes: int
    is_compressed: bool = False

    @property
    def label(self) -> str:
        """The HDU's number and any name, for a message: "2 BEAM"."""
        return f"{self.number} {self.keyword('EXTNAME')}".strip()

    @property
    def end(self) -> int:
        """The offset at which the padded data end, and any next HDU begins."""
        return self.data_start + _padded_size(self.data_bytes)

    @property
    def has_checksum(self) -> bool:
        """Whether the header has a DATASUM or a CHECKSUM."""
        return bool(self.keyword("DATASUM", "CHECKSUM"))

    def keyword(self, *names: str) -> str:
        """Return the value of the first of these keywords that is set, or an empty string."""
        return next((self.header[name] for name in names if self.header.get(name)), "")


class _PartialSum(NamedTuple):
    """The checksum `total` of an HDU's data, up to the offset `end` in the file."""

    end: int
    total: int


class FitsFile:
    """An open FITS file, gzipped or not.

    Parameters
    ----------
    file
        A binary file that can seek.
    origin
        Names the file in errors, and collects warnings.
    """

    def __init__(self, file: Any, origin: Origin) -> None:
        self.origin = origin
        self._partial_sums: dict[int, _PartialSum] = {}  # by the number of the HDU
        self._size = file.seek(0, io.SEEK_END)
        file.seek(0)
        self._is_gzipped = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
        if self._is_gzipped:
            # The last four bytes of a gzip stream are its unpacked size, modulo 2³².
            file.seek(max(self._size - 4, 0))
            self._size = int.from_bytes(file.read(4), "little")
        file.seek(0)
        self._file = gzip.GzipFile(fileobj=file, mode="rb") if self._is_gzipped else file
        if self._file.read(len(FITS_MAGIC)) != FITS_MAGIC:
            raise origin.error("this is not a FITS file; check the path and the download")

    def hdus(self) -> Iterator[Hdu]:
        """Yield the HDUs that contain data, and refuse a file that is too short for them.

        Extensions have the keywords of the primary header as defaults. If the primary HDU has no
        data, its comments precede theirs.
        """
        position = 0
        hdu_number = 0
        inherited: dict[str, str] = {}
        inherited_comments = ""
        primary_axes: dict[str, str] = {}
        while cards := self._read_cards(position):
            keywords = _parse_keywords(cards)
            comments = _join_comments(cards)
            axes = {} if "CTYPE1" in keywords else primary_axes
            try:
                hdu = _describe_hdu(
                    inherited | axes | keywords,
                    inherited_comments + comments,
                    hdu_number=hdu_number,
                    header_start=position,
                    data_start=position + _padded_size(_CARD_BYTES * len(cards)),
                )
            except (KeyError, ValueError) as error:
                raise self.origin.error(f"its FITS header is damaged ({error})") from None
            has_data = hdu.data_bytes > 0
            if hdu_number == 0:
                inherited = _inherited_keywords(keywords, primary_has_data=has_data)
                inherited_comments = "" if has_data else f"{comments}\n"
                if has_data:
                    names = filter(_AXIS_KEYWORDS.fullmatch, keywords)
                    primary_axes = {name: inherited.pop(name) for name in names}
            if has_data:
                self._require_size(hdu.data_start + hdu.data_bytes)
                yield hdu
            position = hdu.end
            hdu_number += 1

    def chosen(self, choice: str | int | None) -> list[Hdu]:
        """Return the one HDU whose number or EXTNAME is `choice`; for None, all with data."""
        hdus = list(self.hdus())
        if choice is None:
            return hdus
        wanted = str(choice).casefold()
        matches = [
            hdu for hdu in hdus if wanted in (str(hdu.number), hdu.keyword("EXTNAME").casefold())
        ]
        if len(matches) != 1:
            listed = ", ".join(hdu.label for hdu in hdus)
            raise self.origin.error(
                f"hdu = {choice!r} is not one of its HDUs with data, which are: {listed or 'none'}"
            )
        return matches

    def blocks(
        self,
        hdu: Hdu,
        columns: Sequence[Column],
        *,
        first_row: int = 0,
        row_count: int | None = None,
    ) -> Iterator[list[Floats]]:
        """Yield the values of `columns`, a few megabytes at a time, as a flat float64 array each.

        It reads `row_count` rows from `first_row` on, or by default all the remaining rows.
        """
        end_row = hdu.rows if row_count is None else first_row + row_count
        if hdu.is_compressed:
            self._file.seek(hdu.header_start)
            size = hdu.end - hdu.header_start
            extension = self._file.read(size).ljust(size, b"\0")  # the last padding may be missing
            for strip in unpack_rows(extension, range(first_row, end_row), self.origin):
                yield [column.scaling.apply(strip.astype(np.float64).ravel()) for column in columns]
            return
        rows_per_block = max(1, _BLOCK_BYTES // hdu.row_bytes)
        self._file.seek(hdu.data_start + first_row * hdu.row_bytes)
        for row in range(first_row, end_row, rows_per_block):
            block_bytes = min(rows_per_block, end_row - row) * hdu.row_bytes
            content = self._file.read(block_bytes)
            if len(content) < block_bytes:
                raise self._truncation_error()
            self._add_to_checksum(hdu, hdu.data_start + row * hdu.row_bytes, content)
            yield [self._decode_column(content, hdu, column) for column in columns]

    def verify(self, *hdus: Hdu) -> None:
        """Test the checksums of those `hdus` that have any, and that of a gzipped file."""
        distinct = {hdu.number: hdu for hdu in hdus if hdu.has_checksum}
        for hdu in distinct.values():
            self._verify_checksums(hdu)
        if self._is_gzipped:
            self._file.seek(0, io.SEEK_END)  # gzip tests its CRC when it reaches the end

    def _partial_sum(self, hdu: Hdu) -> _PartialSum:
        return self._partial_sums.get(hdu.number, _PartialSum(hdu.data_start, 0))

    def _add_to_checksum(self, hdu: Hdu, position: int, content: bytes) -> None:
        """Add `content`, read at `position`, to the HDU's checksum if it continues the sum so far.

        Summing the data as they go by saves reading them twice.
        """
        so_far = self._partial_sum(hdu)
        if position == so_far.end and hdu.has_checksum:
            total = so_far.total + word_sum(content, position)
            self._partial_sums[hdu.number] = _PartialSum(position + len(content), total)

    def _sum_data(self, hdu: Hdu) -> int:
        """Return the checksum of an HDU's data, reading only what has not been summed yet."""
        position = self._partial_sum(hdu).end
        self._file.seek(position)
        while content := self._file.read(min(hdu.end - position, _BLOCK_BYTES)):
            self._add_to_checksum(hdu, position, content)
            position += len(content)
        return self._partial_sum(hdu).total

    def _verify_checksums(self, hdu: Hdu) -> None:
        """Refuse an HDU whose data contradict its checksums, or warn if they are out of date.

        DATASUM is the sum of the data. CHECKSUM makes the sum of the header and the data zero, so
        with both keywords a change to the header can be told from damage to the data.
        """
        data_sum = self._sum_data(hdu)
        self._file.seek(hdu.header_start)
        header_sum = word_sum(self._file.read(hdu.data_start - hdu.header_start))
        is_header_summed = bool(hdu.keyword("CHECKSUM").strip("0"))
        if hdu.keyword("DATASUM").isdecimal():
            keyword = "DATASUM"
            expected_data_sum = int(hdu.keyword("DATASUM"))
        elif is_header_summed:
            keyword = "CHECKSUM"
            expected_data_sum = -header_sum
        else:
            return
        data_changed = (expected_data_sum - data_sum) % MODULUS != 0
        header_changed = is_header_summed and (header_sum + expected_data_sum) % MODULUS != 0
        if header_changed:
            # This happens when healpy is given the header of one map to write another.
            ending = ", and so have its data." if data_changed else "."
            self.origin.warn(
                f"the header of HDU {hdu.number} has changed since its CHECKSUM was made{ending}",
                code="checksum-out-of-date",
            )
        elif data_changed:
            raise self.origin.error(
                f"HDU {hdu.number} does not match its checksum ({keyword}), so it is damaged; copy "
                "or download it again. If you have changed it, renew or remove that keyword"
            )

    def _decode_column(self, content: bytes, hdu: Hdu, column: Column) -> Floats:
        """Return one column of the whole rows in `content`, scaled, as a flat float64 array."""
        dtype = np.dtype(column.dtype)
        shape = (len(content) // hdu.row_bytes, column.repeat)
        strides = (hdu.row_bytes, dtype.itemsize)
        stored: NDArray[Any] = np.ndarray(shape, dtype, content, column.offset, strides)
        if dtype.kind == "S":
            if hdu.keyword("XTENSION") == "TABLE":  # an ASCII table, with Fortran's exponents
                stored = np.char.replace(stored, b"D", b"E")
            else:  # a logical column
                stored = stored == b"T"
        try:
            with np.errstate(invalid="ignore"):  # signalling NaNs
                values = stored.astype(np.float64).ravel()
        except ValueError:
            raise self.origin.error(f"column {column.name} contains text, not numbers") from None
        return column.scaling.apply(values)

    def _read_cards(self, position: int) -> list[str]:
        """Return the cards of the header at `position`, including END; none if no HDU is there."""
        self._file.seek(position)
        record = self._read_record()
        # Part of the word is enough, so that a file that ends within it is reported as truncated.
        starts_extension = bool(record) and "XTENSION".startswith(record[:_KEYWORD_BYTES])
        if position > 0 and not starts_extension:
            return []
        cards = []
        while len(record) == _RECORD_BYTES:
            for start in range(0, _RECORD_BYTES, _CARD_BYTES):
                card = record[start : start + _CARD_BYTES]
                cards.append(card)
                if card[:_KEYWORD_BYTES] == "END     ":
                    return cards
            record = self._read_record()
        raise self._truncation_error()

    def _read_record(self) -> str:
        return str(self._file.read(_RECORD_BYTES), "latin-1")

    def _require_size(self, size: int) -> None:
        """Refuse a file that has fewer than `size` bytes, after any decompression."""
        # The size that a gzip stream states is wrong if it is truncated or unpacks to over 4 GiB.
        if self._is_gzipped and (self._size < size or self._size % _RECORD_BYTES):
            self._size = self._file.seek(0, io.SEEK_END)
        if self._size < size:
            raise self._truncation_error()

    def _truncation_error(self) -> Exception:
        return self.origin.error("the file is cut short (truncated); copy or download it again")


@contextlib.contextmanager
def open_fits(origin: Origin) -> Iterator[FitsFile]:
    """Open the FITS file at `origin` for reading."""
    with open_binary(origin) as file:
        yield FitsFile(file, origin)


def number(text: str, default: float) -> float:
    """Return a keyword's value as a number, or `default` if it is not one. 1D3 means 1E3."""
    try:
        return float(text.upper().replace("D", "E"))
    except ValueError:
        return default


def has_units_from_zero(header: Mapping[str, str]) -> bool:
    """Return whether a table numbers its units from TUNIT0, as TOAST does, and not from 1."""
    return "TUNIT0" in header and f"TUNIT{header.get('TFIELDS')}" not in header


def _padded_size(size: int) -> int:
    """Round a size in bytes up to whole FITS records."""
    return size + -size % _RECORD_BYTES


def _parse_keywords(cards: Sequence[str]) -> dict[str, str]:
    """Return the values of a header's cards as unquoted text, by keyword in capitals."""
    keywords = {}
    for card in cards:
        match = _CARD.match(card)
        if match and not card.startswith(("COMMENT", "HISTORY")):
            name, quoted, bare = match.groups()
            keywords[name.upper()] = _unescape((quoted or bare or "").strip())
    return keywords


def _join_comments(cards: Sequence[str]) -> str:
    """Return the text of a header's COMMENT cards, one to a line."""
    return "\n".join(card[_KEYWORD_BYTES:] for card in cards if card.startswith("COMMENT"))


def _unescape(text: str) -> str:
    """Restore the characters that `fits_writing.escape_name` replaced: _x3bc_ becomes μ."""
    return re.sub(r"_x([0-9a-f]{2,5})_", lambda match: chr(int(match[1], 16)), text)


def _inherited_keywords(primary: Mapping[str, str], *, primary_has_data: bool) -> dict[str, str]:
    """Return the keywords of the `primary` header that serve as defaults in extensions."""
    excluded = set(_IDENTITY_KEYWORDS)
    if primary_has_data:
        excluded.update(_DATA_KEYWORDS)
    return {name: value for name, value in primary.items() if name not in excluded}


def _describe_hdu(
    header: Mapping[str, str], comments: str, *, hdu_number: int, header_start: int, data_start: int
) -> Hdu:
    """Work out the layout of an HDU's data. A damaged `header` raises KeyError or ValueError."""
    axis_count = int(header["NAXIS"])
    lengths = [int(header[f"NAXIS{axis}"]) for axis in range(1, axis_count + 1)] or [0]
    bitpix = int(header["BITPIX"])
    heap_bytes = int(header.get("PCOUNT", 0))
    if min(*lengths, heap_bytes) < 0:
        raise ValueError("a negative size")
    row_bytes = lengths[0] * abs(bitpix) // 8
    rows = math.prod(lengths[1:])
    data_bytes = rows * row_bytes
    if data_bytes:
        data_bytes += heap_bytes

    is_table = header.get("XTENSION", "").endswith("TABLE")
    if is_table and header.get("ZIMAGE") == "T":
        image = _describe_hdu(
            image_header(header),
            comments,
            hdu_number=hdu_number,
            header_start=header_start,
            data_start=data_start,
        )
        if data_bytes and not image.data_bytes:
            raise ValueError("ZNAXIS")
        return replace(image, data_bytes=data_bytes, is_compressed=True)
    if is_table:
        columns = tuple(_table_columns(header, row_bytes))
    else:
        scaling = _read_scaling(header, "BSCALE", "BZERO", "BLANK")
        unit = header.get("BUNIT", "")
        columns = (Column("", unit, _BITPIX_DTYPES[bitpix], lengths[0], 0, scaling),)
    return Hdu(
        header=header,
        comments=comments,
        is_table=is_table,
        columns=columns,
        rows=rows,
        row_bytes=row_bytes,
        number=hdu_number,
        header_start=header_start,
        data_start=data_start,
        data_bytes=data_bytes,
    )


def _table_columns(header: Mapping[str, str], row_bytes: int) -> Iterator[Column]:
    """Yield the numeric columns of a binary or ASCII table, and skip those of other types."""
    offset = 0
    unit_shift = 1 if has_units_from_zero(header) else 0
    for n in range(1, int(header["TFIELDS"]) + 1):
        # A binary format is like 1024E, with a repeat count. An ASCII one is like E15.7.
        tform = re.match(r"(\d*)([A-Z])(\d*)", header[f"TFORM{n}"].upper())
        if tform is None:
            raise ValueError(f"TFORM{n}")
        repeat_digits, letter, width_digits = tform.groups()
        if header["XTENSION"] == "TABLE":
            offset = int(header[f"TBCOL{n}"]) - 1
            repeat = 1
            width = int(width_digits)
            dtype = None if letter == "A" else f"S{width}"
        else:
            repeat = int(repeat_digits or 1)
            width = math.ceil(repeat * _TFORM_BYTES[letter])
            dtype = _TFORM_DTYPES.get(letter)
        if offset < 0 or offset + width > row_bytes:
            raise ValueError(f"column {n} lies outside the row")
        if dtype and width:
            name = header.get(f"TTYPE{n}", "")
            unit = header.get(f"TUNIT{n - unit_shift}", "")
            scaling = _read_scaling(header, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
            yield Column(name, unit, dtype, repeat, offset, scaling)
        offset += width


def _read_scaling(
    header: Mapping[str, str], scale_keyword: str, zero_keyword: str, null_keyword: str
) -> Scaling:
    """Return the scaling that three keywords state. One that is absent changes no value."""
    return Scaling(
        scale=number(header.get(scale_keyword, ""), 1),
        zero=number(header.get(zero_keyword, ""), 0),
        null=number(header.get(null_keyword, ""), math.nan),
    )
