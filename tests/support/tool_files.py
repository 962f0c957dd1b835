"""The table of `support.tables`, as simulation packages write it."""

from support.tables import lines

_ROWS = lines(" {n} {a} {b} {c}")

COLVAR = f"#! FIELDS time rg d1 d2\n#! SET min_d2 0\n#! SET max_d2 4*pi\n{_ROWS}"

XVG = f"""# Made by hand, for 3 curves & their names
@    title "Shape"
@    xaxis  label "Time (ps)"
@    yaxis  label "(nm)"
@TYPE xy
@ legend 0.7, 0.9
@ s0 legend "rg"
@ s1 legend "d1"
@ s2 legend "d2"
{_ROWS}"""

MEMORY = "Per MPI rank memory allocation (min/avg/max) = 3.1 | 3.1 | 3.1 Mbytes\n"
LOOP = "Loop time of 0.8 on 2 procs for 39 steps with 500 atoms\n"
LOG = f"""LAMMPS (1 Jan 2030)
units real
  2 by 1 by 1 MPI processor grid
  500 atoms
print "Step one"
Step one
run 39
{MEMORY}   Step   rg   d1   d2
{lines(" {n} {a} {b} {c}", 0, 20)}WARNING: A bond is long at step 19 (file.cpp:1)
{lines(" {n} {a} {b} {c}", 20)}{LOOP}
99.0% CPU use with 2 MPI tasks x 1 OpenMP threads
Histogram: 1 0 0 1
"""

OPENMM = (
    '#"Progress (%)","Step","Temperature (K)","Speed (ns/day)","Time Remaining"\n'
    + lines("{m}.0%,{n},{b},--,--", 0, 1)
    + lines("{m}.0%,{n},{b},81.5,1:07", 1)
)
