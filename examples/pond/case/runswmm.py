"""EPA's `runswmm INPUT REPORT`, as swmm-toolkit has the solver and no program."""

import sys

from swmm.toolkit import solver

# With no binary output file, SWMM prints its time series in the report.
solver.swmm_run(sys.argv[1], sys.argv[2], "")
