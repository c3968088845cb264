"""The table of file formats: how each is known, and what reads it or what to do instead."""

import dataclasses
import functools
import importlib
import re
import zipfile
from typing import NamedTuple

from sktdpc_scale.errors import InputError
from sktdpc_scale.io import folder_keys
from sktdpc_scale.io.files import File, is_web, list_files
from sktdpc_scale.io.source import Request, Source
from sktdpc_scale.io.text.stream import first_bytes
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.urls import filesystem


class Format(NamedTuple):
    name: str
    start: bytes  # A pattern for its first bytes.
    reader: str = ""  # A function under `io`, from (name, files, request) to a source.
    advice: str = "Save it as Parquet or CSV."  # If there is no reader.


_NOTES = rb"(\s|(#|//|```)[^\n]*\n)*+"
_LOAD = "Load it in Python, and pass the array or frame."
_CELLS = "Save it as a GeoTIFF, or pass it as an xarray DataArray."
_POINTS_ALONE = "Save its points alone, as CSV."
# fmt: off
_BINARY = [
    Format(".npy", rb"\x93NUMPY", "formats.arrays.from_npy"),
    Format("Parquet", rb"PAR1", "formats.parquet.from_parquet"),
    Format("Arrow", rb"ARROW1|\xff{4}", "formats.streams.from_arrow"),
    Format("HDF5", rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", "formats.containers.from_hdf5"),
    Format("LAS", rb"LASF", "formats.las.from_las"),
    Format("GeoPackage", rb"SQLite format 3\0.{52}GP", "formats.geodata.from_gdal"),
    Format("shapefile", rb"\0\0\x27\x0a", "formats.geodata.from_gdal"),
    Format("zip", rb"PK[\x03\x05]", advice="Unpack it."),
    Format("SQLite", rb"SQLite format 3", advice="Export the table to Parquet or CSV."),
    Format("DuckDB", rb".{8}DUCK", advice="Export the table to Parquet."),
    Format("NetCDF 3", rb"CDF[\x01\x02]", "formats.raster_files.from_netcdf"),
    Format("NetCDF CDF-5", rb"CDF\x05", advice="Pass xarray.open_dataset(path)."),
    Format("HDF4", rb"\x0e\x03\x13\x01", advice="Convert it to HDF5."),
    Format("Feather 1", rb"FEA1", advice="Save it again, as Feather 2."),
    Format("Excel 97 or locked Office", rb"\xd0\xcf\x11\xe0",
           advice="Save it as .xlsx with no password."),
    Format("pickle", rb"\x80[\x02-\x05]", advice=_LOAD),
    Format("MATLAB", rb"MATLAB", advice="Save it with -v7.3, or pass the array."),
    Format("tar", rb".{257}ustar", advice="Unpack it."),
    Format("7z or RAR", rb"7z\xbc\xaf|Rar!", advice="Unpack it."),
    Format("picture", rb"\x89PNG|\xff\xd8\xff|GIF8", advice=_CELLS),
    Format("GeoTIFF", rb"II[*+]\0|MM\0[*+]", "formats.raster_files.from_tiff"),
    Format("FlatGeobuf", rb"fgb\x03", advice="Save it as GeoParquet or GeoPackage."),
    Format("PCD", rb"(#[^\n]*\n)*VERSION", advice="Save it as LAS or as text."),
    Format("PLY", rb"ply\r?\n", advice="Save it as LAS or as text."),
    Format("E57", rb"ASTM-E57", advice="Save it as LAS."),
    Format("safetensors", rb'.{4}\0{4}\{\s*"', advice=_LOAD),
    Format("GGUF", rb"GGUF", advice=_LOAD),
    Format("NIfTI", rb".{344}n[+i]1\0|.{4}n\+2\0", advice=_LOAD),
    Format("ORC", rb"ORC"),
    Format("Avro", rb"Obj\x01"),
    Format("R data", rb"RD[AX]\d|X\n\0\0"),
    Format("Stata or SPSS", rb"<stata_dta>|\$FL[23]"),
]
_ZIPPED = [  # By the names in the archive, one on each line.
    Format("Excel", rb".*^xl/workbook\.xml$", "text.sheets.from_xlsx"),
    Format(".npz", rb"([^\n]*\.npy\n)+\Z", "formats.containers.from_npz"),
    Format("shapefile", rb"(?i).*\.shp$", "formats.geodata.from_gdal"),
    Format("OpenDocument or binary Excel", rb".*^(content\.xml|xl/workbook\.bin)$",
           advice="Save it as .xlsx."),
]
_TEXT = [
    Format("FITS", rb"SIMPLE  = ", "formats.instruments.from_fits"),
    Format("FCS", rb"FCS\d\.\d {4}", "formats.instruments.from_fcs"),
    Format("GPX", rb"\s*(<[?!][^>]*>\s*)*<gpx\b", "formats.geodata.from_gdal"),
    Format("PDF", rb"%PDF-"),
    Format("VOTable", rb"\s*(<[?!][^>]*>\s*)*<(\w+:)?VOTABLE\b",
           advice="Pass astropy's Table.read(path), or save it as FITS."),
    Format("KML", rb"\s*(<[?!][^>]*>\s*)*<kml\b", advice="Save its points as GeoJSON or CSV."),
    Format("HTML", rb"(?i)\s*(<\?[^>]*>\s*)?<(!DOCTYPE )?html",
           advice="If it is a download, the link may have led to a page about the file."),
    Format("XML", rb"\s*<(\?xml|!DOCTYPE)"),
    Format("Git LFS pointer", rb"version https://git-lfs", advice="Fetch it with git lfs pull."),
    Format("git-annex pointer", rb"(\.\./)*(\.git)?/annex/objects/",
           advice="Fetch it with git annex get."),
    Format("DVC pointer", rb"([^\n]*\n)?outs:\s+- ", advice="Fetch the file with dvc pull."),
    Format("Matrix Market", rb"(?i)%%?MatrixMarket",
           advice="Load it with scipy.io.mmread, and pass the matrix."),
    Format("LIBSVM", _NOTES + rb"(?=.{,999} \d+:(?![0-5]\d[.\s])[-+\d.e]+\s)"  # Not a clock.
           rb"([-+\d.,e]+( (qid|\d+):[-+\d.e]+)* *\r?\n){2}",
           advice="Load it with scikit-learn's load_svmlight_file, and pass the matrix."),
    Format("PTS", rb"[1-9]\d* *\r?\n([-+\d.e]+[ \t]+){2,6}[-+\d.e]+ *\r?$",
           advice="Delete the lines that count its points, or save it as LAS."),
    Format("PTX", rb"(\d+ *\r?\n){2}([-+\d.e]+ +){2}[-+\d.e]+ *\r?$", advice="Save it as LAS."),
    Format("OBJ", _NOTES + rb"(mtllib |([og] [^\n]*\n)?v(( \S+){6}\r?$| [-\d].*^(f|vn|vt) [-\d]))",
           advice=_POINTS_ALONE),
    Format("OFF or STL", rb"[CN]?OFF\s+(#|\d+ +\d)|solid[^\n]*\s+facet ", advice=_POINTS_ALONE),
    Format("VTK or Gmsh", rb"# vtk DataFile|\$MeshFormat", advice=_POINTS_ALONE),
    Format("LAMMPS", rb"ITEM: TIME", advice=_POINTS_ALONE),
    Format("PDB", rb"(HEADER|TITLE |REMARK|CRYST1|MODEL |ATOM  ).*^ATOM  [ \d]{5} ",
           advice=_POINTS_ALONE),
    Format("ASCII grid", rb"(?i)\s*ncols\s+\d+\s+nrows|DSAA\s+\d", advice=_CELLS),
    Format("picture", rb"P[1-6]\s+(#[^\n]*\n)*\d+ +\d+\s|NRRD000", advice=_CELLS),
    Format("GeoJSON", rb'[\s\x1e]*\{(?=.*"geometry"\s*:\s*(\{|null)|.*"FeatureCollection")'
           rb'.*("type"\s*:\s*"Feature(Collection)?"|"features":\s*\[\s*\{)',
           "formats.geodata.from_gdal"),
    Format("JSON Lines", _NOTES + rb'(\{\s*"[^\r\n]*\}|\[[-+\d.eE, ]+\]),? *[\r\n]\s*[{\[]',
           "formats.streams.from_json_lines"),
    Format("JSON", rb'\s*(\{\s*"[^"]*"\s*:|\[\s*(\{\s*"|\[\s*-?\d)|\[[-+\d.eE,\s]+\]?\s*\Z)',
           advice="Save it as JSON Lines, with one record on each line."),
]
# fmt: on
_UNMARKED = re.compile(r"\.([fib]vecs|fbin|[ui]8bin)$")  # Formats that only a suffix tells.
_DELIMITED = Format("text", b"", "text.reader.from_text")
_WITH_MEMBERS = ("HDF5", "NetCDF 3", ".npz", "GeoPackage", "GPX", "Excel", "FITS", "shapefile")
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19]")


def is_zarr(path: str, request: Request) -> bool:
    fs, inner = filesystem(path, request.storage_options)
    marks = () if is_web(fs) and re.search("[?#]", inner) else ("zarr.json", ".zarray", ".zgroup")
    return any(fs.isfile(f"{inner}/{mark}") for mark in marks)


def from_path(path: str, request: Request) -> Source:
    name = without_secrets(path)
    if is_zarr(path, request):
        from sktdpc_scale.io.formats.containers import from_zarr_path

        return from_zarr_path(path, request)
    files, member = list_files(path, request.storage_options)
    first = next((file for file in files if file.size), files[0])
    found = format_of(first, request)
    _check_is_read(first, found)
    if member and found.name not in _WITH_MEMBERS:
        raise InputError(f"{name} does not exist: {first} is in the {found.name} format.")
    module, function = found.reader.rsplit(".", 1)
    read = getattr(importlib.import_module(f"sktdpc_scale.io.{module}"), function)
    read, request = functools.partial(read, name, files), request._replace(member=member)
    source = read(request) if found.name == "Parquet" else folder_keys.opened(read, files, request)
    names, is_listed = [file.name for file in files], first.is_listed
    return dataclasses.replace(source, files=names, is_listed=is_listed, format=found.name)


def _check_is_read(file: File, found: Format) -> None:
    if not found.reader:
        raise InputError(
            f"{file} is in the {found.name} format, which we do not read. {found.advice}"
        )


def check_later_text(file: File, text: bytes) -> None:
    """A folder's format is that of its first file."""
    if found := _match(_TEXT, text):
        _check_is_read(file, found)


def format_of(file: File, request: Request) -> Format:
    if suffix := _UNMARKED.search(file.path.lower()):
        return Format(suffix[0], b"", advice=_LOAD)
    is_packed, unpacked, text = first_bytes(file, request.encoding)
    if request.separator == "\x01":  # As Hive writes it.
        text = text.replace(b"\x01", b",")
    is_binary = len(_CONTROLS.findall(text[:512])) > max(1, len(text[:512]) // 50)
    if _CONTROLS.search(unpacked[:2048]) and (found := _match(_BINARY, unpacked)):
        if found.reader and is_packed:
            return _compressed(found)
        if found.name == "zip":
            return _match(_ZIPPED, _zipped_names(file)) or found
        if _CONTROLS.search(unpacked[:128]) or is_binary or found.name == "HDF5":
            return found
    if file.is_listed and re.fullmatch(rb"\{[^\n]*\}\s*", text):  # A part with one record.
        text = 2 * (text + b"\n")
    if found := _match(_TEXT, text):
        return _compressed(found) if is_packed and found.name in ("FITS", "FCS", "GPX") else found
    if file.path.endswith((".npy", ".parquet")) and (is_binary or b"\n" not in text):
        raise InputError(f"{file} does not start as its suffix says. It may be cut short.")
    if is_binary:
        raise InputError(
            f"{file} is not a text file, nor in a format that we know. Save it as Parquet or CSV."
        )
    return _DELIMITED


def _compressed(kind: Format) -> Format:
    return kind._replace(name=f"compressed {kind.name}", reader="", advice="Unpack it.")


def _match(formats: list[Format], data: bytes) -> Format | None:
    return next((each for each in formats if re.match(each.start, data, re.S | re.M)), None)


def _zipped_names(file: File) -> bytes:
    try:
        with file.open() as handle:
            return "".join(f"{name}\n" for name in zipfile.ZipFile(handle).namelist()).encode()
    except zipfile.BadZipFile:
        raise InputError(
            f"{file} is not a text file but a zip archive, such as .xlsx or .npz, and it is cut "
            "short or damaged."
        ) from None
