"""An external model: one Euler step of a linear equation. It imports little, to start quickly.

    program.py INPUT OUTPUT NAMES MATRIX START TIME INTERVAL [FORCING ...]

NAMES are the state's variables in the file. Each row of MATRIX gives one cell's tendency from the
cells, the forcings and 1. A FORCING is a number, or the name of a field in the file.

It is run from its template, and notes in a restart file where it has come to. If it does not find
there the TIME that it is called at, or at the START no such file, its result is far off.
"""

import os
import struct
import sys
from itertools import cycle

TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8}


class Header:
    """Reads where the variables of a classic NetCDF file lie."""

    def __init__(self, data):
        self.data = data
        self.position = 8  # After the format's mark and the number of records.

    def take(self, size):
        start = self.position
        self.position += size + -size % 4
        return self.data[start : start + size]

    def number(self, size=4):
        return int.from_bytes(self.take(size), "big")

    def names(self):
        """Those of one list's entries. The caller reads the rest of each."""
        self.number()
        for _ in range(self.number()):
            yield self.take(self.number()).decode()

    def skip_attributes(self):
        for _ in self.names():
            size = TYPE_SIZES[self.number()]
            self.take(size * self.number())

    def offsets(self):
        """For each variable of doubles, the offset of each of its values."""
        for _ in self.names():
            self.number()
        self.skip_attributes()
        offsets = {}
        for name in self.names():
            self.take(4 * self.number())
            self.skip_attributes()
            self.number()
            size = self.number()
            start = self.number(4 if self.data[3] == 1 else 8)
            offsets[name] = range(start, start + size, 8)
        return offsets


def is_restarted_well(start, time, interval):
    expected = start
    if os.path.exists("clock.txt"):
        with open("clock.txt") as file:
            expected = float(file.read())
    with open("clock.txt", "w") as file:
        file.write(repr(time + interval))
    return abs(time - expected) < 1e-3 * interval


def main(source, destination, names, matrix, start, time, interval, *forcings):
    penalty = 0.0 if is_restarted_well(float(start), float(time), float(interval)) else 1e3
    with open(source, "rb") as file:
        data = bytearray(file.read())
    offsets = Header(data).offsets()
    cells = [offset for name in names.split(",") for offset in offsets[name]]
    state = [struct.unpack_from(">d", data, offset)[0] for offset in cells]
    by_cell = [
        cycle(
            [struct.unpack_from(">d", data, at)[0] for at in offsets[word]]
            if word in offsets
            else [float(word)]
        )
        for word in forcings
    ]
    for offset, value, row in zip(cells, state, matrix.split(";"), strict=True):
        sources = [*state, *map(next, by_cell), 1.0]
        rates = map(float, row.split(","))
        tendency = sum(rate * source for rate, source in zip(rates, sources, strict=True))
        struct.pack_into(">d", data, offset, value + float(interval) * tendency + penalty)
    with open(destination, "wb") as file:
        file.write(data)


if __name__ == "__main__":
    main(*sys.argv[1:])
