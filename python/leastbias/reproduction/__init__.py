"""The paper's experiments, built on the public interface alone.

An experiment is a module with `stages(scale)`, the sweeps that it needs, and
`section(results, scale)`, which turns their results into tables, figures and verdicts.
"""

from leastbias.reproduction import (
    adaptive,
    convergence,
    dynamics,
    histograms,
    learned,
    sizes,
    tables,
)

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (convergence, tables, sizes, histograms, dynamics, adaptive, learned)
}
