"""How large an input may be. docs/data.md states these."""

from pathlib import Path

PIXELS = 170_000_000
DEPTH = 64  # of nested folders
LINKS_TO_A_FOLDER = 16
FILE_BYTES = 2**30  # of an image, a list, or a member of an archive
CORRECTIONS_BYTES = 64 * 2**20
_UNPACKED_BYTES = 256 * 2**30
# Images hardly compress, so a large archive that swells this much holds something else.
_SWELLING = 100


def room_to_unpack(archive: Path) -> int:
    return min(_UNPACKED_BYTES, max(FILE_BYTES, _SWELLING * archive.stat().st_size))
