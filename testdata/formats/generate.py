#!/usr/bin/env python3
"""Writes the samples beside this file, each with the content that a reader must find in it.

The bytes are laid out here from each format's description. apkg's writers are not used, so a
mistake that its reader and writer share still fails a test.
"""

import hashlib
import json
import struct
from pathlib import Path
from typing import Any

Json = dict[str, Any]


def save(kind: str, name: str, data: bytes, expected: Json) -> None:
    folder = Path(__file__).parent / kind
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.{kind}").write_bytes(data)
    (folder / f"{name}.expected.json").write_text(json.dumps(expected) + "\n")


def cdb() -> None:
    """A repeated command, a name that needs escaping, and a file that is cut short."""
    records = [("w", ["procps"]), ("vi", ["vim", "nvi"]), ("vi", ["hidden"]), ("a/%", ["odd"])]
    data = b"\x7fCOMMDB\x7f" + struct.pack("<I", 1)
    expected: Json = {}
    for command, packages in records:
        listed = "".join(f"{package}\n" for package in packages).encode()
        data += bytes([len(command)]) + command.encode()
        data += struct.pack("<I", len(listed)) + listed + b"\x03"
        expected.setdefault(command, packages)
    save("cdb", "plain", data, expected)
    save("cdb", "damaged-cut", data + b"\x04cu", expected)


def crod(pointer_size: int) -> None:
    """A dictionary that holds an array of every kind of scalar, and itself."""
    scalars: list[tuple[bytes, Any]] = [
        (b"\x00\x04list", "list"),
        (b"\x00\x04self", "self"),
        (b"\x08\x00\x02\xc3\xa9", "é"),
        (b"\xc0\x07", {"int": "7"}),
        (b"\xcc\x01\x2c", {"int": "-300"}),
        (b"\xe0" + b"\xff" * 8, {"int": str(2**64 - 1)}),
        (b"\xec" + struct.pack(">d", 0.5), {"float": "0.5", "bits": "3fe0000000000000"}),
        (b"\xe8", None),
        (b"\xf0", True),
        (b"\xf4", False),
    ]
    root = 5
    array = root + 2 + 4 * pointer_size
    offsets = [array + 2 + len(scalars) * pointer_size]
    for encoded, _ in scalars[:-1]:
        offsets.append(offsets[-1] + len(encoded))

    def pointers(targets: list[int]) -> bytes:
        return b"".join(target.to_bytes(pointer_size, "big") for target in targets)

    data = b"CROD" + bytes([pointer_size - 1])
    data += b"\x80\x02" + pointers([offsets[0], array, offsets[1], root])
    data += bytes([0x40, len(scalars)]) + pointers(offsets)
    data += b"".join(encoded for encoded, _ in scalars)
    collections = {
        root: {"dict": [["list", {"ref": array}], ["self", {"ref": root}]]},
        array: {"array": [value for _, value in scalars]},
    }
    expected = {"pointer_size": pointer_size, "root": {"ref": root}, "collections": collections}
    save("crod", f"pointers-{pointer_size}", data, expected)


def counted(*texts: str | bytes) -> bytes:
    """Each text after its length in one byte, which is valid in both eix and EDB below 128."""
    encoded = [text.encode() if isinstance(text, str) else text for text in texts]
    assert all(len(text) < 128 for text in encoded)
    return b"".join(bytes([len(text)]) + text for text in encoded)


def table(*texts: str) -> bytes:
    return bytes([len(texts)]) + counted(*texts)


# The version 1.2b_rc3-r1, as five parts: each is its length times 32 plus its type, then its text.
EIX_PARTS = b"\x05" + b"\x2a1" + b"\x292" + b"\x28b" + b"\x243" + b"\x251"
EIX_OVERLAYS = b"\x02" + counted("/main", "main", "/local", "local")
EIX_VERSION: Json = {
    "version": "1.2b_rc3-r1",
    "slot": "0",
    "keywords": "amd64 ~x86",
    "overlay": 1,
    "masks": ["package", "system"],
    "restrict": ["fetch"],
    "iuse": ["+nls"],
}


def save_eix(name: str, header: bytes, record: bytes, about: Json, package: Json) -> None:
    """One package, and an empty category."""
    data = header + counted("app") + b"\x01" + counted(record) + counted("empty") + b"\x00"
    texts = {"description": "An editor", "homepage": "https://example.org/", "licenses": "MIT"}
    expected = about | {
        "overlays": [{"path": "/main", "label": "main"}, {"path": "/local", "label": "local"}],
        "categories": ["app", "empty"],
        "packages": {"app/ed": texts | package},
    }
    save("eix", name, data, expected)


def eix_25(layout: str) -> None:
    version = b"\x15" + counted("amd64 ~x86")
    if layout == "spec":
        version += EIX_PARTS
    else:
        version = counted("") + version + table("1", "2") + b"b\x01\x03" + counted("3", "1")
    version += counted("") + b"\x01" + counted("+nls")
    record = counted("ed", "An editor", "virtual/ed", "https://example.org/", "MIT", "")
    about = {"format_version": 25, "version_layout": layout}
    package = {"provide": "virtual/ed", "iuse": [], "versions": [EIX_VERSION]}
    header = b"\x19\x02" + EIX_OVERLAYS
    save_eix(f"25-{layout}", header, record + b"\x01" + version, about, package)


def eix_with_tables(number: int) -> None:
    """With every optional field. Format 39 has one more list of dependencies than 38."""
    header = b"eix\n" + bytes([number, 2]) + EIX_OVERLAYS
    header += table("8") + table("MIT") + table("~x86", "amd64") + table("+nls", "nls")
    header += table("/1.1") + table("tools") + b"\x07" + counted(table('"', "lib/a", "lib/b"))
    # DEPEND is lib/b, and a quote that stands for all of RDEPEND.
    lists = b"\x02\x02\x00" + b"\x01\x01" + b"\x00" * (3 if number == 39 else 2)
    version = b"\x00\x05\x02\x20" + b"\x02\x01\x00" + EIX_PARTS + b"\x00\x01" + b"\x01\x00"
    version += b"\x01\x01" + counted(lists, "ed.tar.gz")
    record = counted("ed", "An editor", "https://example.org/") + b"\x00\x01" + version
    fields = EIX_VERSION | {
        "slot": "0/1.1",
        "eapi": "8",
        "properties": ["live"],
        "required_use": "nls",
        "depend": "lib/b lib/a",
        "rdepend": "lib/a",
        "pdepend": "",
        "bdepend": "",
        "src_uri": "ed.tar.gz",
    }
    if number == 39:
        fields["idepend"] = ""
    about = {"format_version": number, "world_sets": ["tools"]}
    save_eix(str(number), header, record, about, {"versions": [fields]})


def save_edb(kind: str, checksum: str, entries: list[tuple[bytes, Json]], extra: Json) -> None:
    """Each entry gets a block of its own."""
    magic, size = f"ebakup {kind} data", 200
    settings = [["edb-blocksize", str(size)], ["edb-blocksum", checksum]]
    first = magic + "\n" + "".join(f"{key}:{value}\n" for key, value in settings)
    room = size - hashlib.new(checksum).digest_size
    blocks = [block.ljust(room, b"\0") for block in [first.encode(), *(e for e, _ in entries)]]
    expected = extra | {
        "magic": magic,
        "settings": settings,
        "block_count": len(blocks),
        "block_sha256": [hashlib.sha256(block).hexdigest() for block in blocks],
        "entries": [{"block": n} | fields for n, (_, fields) in enumerate(entries, 1)],
    }
    data = b"".join(block + hashlib.new(checksum, block).digest() for block in blocks)
    save("edb", kind, data, expected)


def edb() -> None:
    cid = hashlib.sha256(b"hello").digest()
    content = b"\xdd\x20\x20" + cid + struct.pack("<II", 9, 9)
    described = {"kind": "content", "cid": cid.hex(), "checksum": cid.hex(), "first": 9}
    save_edb("content", "md5", [(content, described)], {})

    def named(name: str) -> Json:
        return {"name": name, "name_hex": name.encode().hex()}

    # 2001, its second 7, and 5 nanoseconds.
    mtime = struct.pack("<H", 2001) + b"\x07\0\0\x05\0\0\0"
    entries: list[tuple[bytes, Json]] = [
        (
            b"\x21" + counted(b"\x00unix-access:0640"),
            {"kind": "key-value", "kvid": 0, "key": "unix-access", "value": "0640"},
        ),
        (b"\x22" + counted(b"\x01\x00"), {"kind": "extradef", "xid": 1, "kvids": [0]}),
        (
            b"\x90\x08\x00" + counted("docs"),
            {"kind": "directory", "dirid": 8, "parent": 0, "xid": 0} | named("docs"),
        ),
        (
            b"\x93\x08" + counted("note", cid) + b"\x05" + mtime + b"\x01",
            {"kind": "file", "parent": 8, "cid": cid.hex(), "size": 5, "xid": 1}
            | {"mtime": [2001, 7, 5]}
            | named("note"),
        ),
    ]
    tree = [
        {"path_hex": b"docs".hex(), "type": "directory", "extra": {}},
        {"path_hex": b"docs/note".hex(), "type": "file", "extra": {"unix-access": "0640"}}
        | {"size": 5, "mtime": 978307207, "mtime_ns": 5},
    ]
    save_edb("backup", "sha256", entries, {"tree": tree})


if __name__ == "__main__":
    cdb()
    crod(1)
    crod(8)
    eix_25("released")
    eix_25("spec")
    eix_with_tables(38)
    eix_with_tables(39)
    edb()
