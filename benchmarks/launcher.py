"""usage: launcher.py FD COMMAND...  Runs the command and writes its usage to FD.

That is its seconds by the clock and of CPU time, and its peak bytes. A child's peak memory starts
at its parent's. So commands are started from this small process, whatever the benchmark itself
holds, and timed from here.
"""

import os
import sys
import time

report, command = int(sys.argv[1]), sys.argv[2:]
os.set_inheritable(report, False)
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
seconds = time.perf_counter() - start
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
os.write(report, f"{seconds} {usage.ru_utime + usage.ru_stime} {peak}".encode())
sys.exit(os.waitstatus_to_exitcode(status))
