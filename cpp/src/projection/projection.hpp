// Newton's method for the nearest state with given H and J.
#pragma once

#include "runtime/dispatch.hpp"

namespace leastbias::detail {

// Moves one member's free sites to the level, and says whether they got there.
bool project_member(const Kernels& kernels, const PairPlan& plan, const Level& level,
                    const std::vector<char>& free_sites, double* positions);

// Moves one member to well within `tolerance` of `energy`, at the J that it has.
bool restore_energy(const Kernels& kernels, const PairPlan& plan, double energy, double tolerance,
                    double* positions);

} // namespace leastbias::detail
