// Steps over many turns of a pair that is too tight for the other vortices to disturb much.
#pragma once

#include <cstddef>

#include "leastbias/paths.hpp"
#include "plan/pair_plan.hpp"

namespace leastbias::detail {

// Follows the mean motion for up to `span`, as long as that adds less than the tolerance in each
// half turn of the pair. Moves `points` (site, 3), and returns the time covered, which is often 0.
double skip_turns(const PairPlan& plan, std::size_t first, std::size_t second, const Course& course,
                  double span, double* points);

} // namespace leastbias::detail
