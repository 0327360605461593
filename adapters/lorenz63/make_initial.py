"""Writes initial.txt, with a point near the attractor. Usage: make_initial.py START"""

import sys

from model import write

if __name__ == "__main__":
    write("initial.txt", float(sys.argv[1]), [1.509, -1.531, 25.46])
