"""The script that starts an analysis process. It has a folder to itself, since that folder goes on the import path."""

import sys

from dacoupler.analysis.process import main

main(sys.argv[1])
