#include "plan/potential_table.hpp"

#include <algorithm>
#include <cmath>

#include "plan/pair_plan.hpp"

namespace leastbias::detail {
namespace {

PotentialTable::Term expand(std::size_t row, const Monomial& monomial) {
    PotentialTable::Term term{row, monomial.multiplier, {}};
    for (std::size_t k = 0; k < integral_count; ++k) {
        term.factors.insert(term.factors.end(), monomial.powers[k], k);
    }
    return term;
}

} // namespace

PotentialTable::PotentialTable(const Potential& potential)
    : source(&potential), has_custom(static_cast<bool>(potential.custom)) {
    for (const Monomial& monomial : potential.polynomial) {
        require(std::isfinite(monomial.multiplier), "multipliers must be finite");
        value_terms.push_back(expand(0, monomial));
        for (std::size_t k = 0; k < integral_count; ++k) {
            if (monomial.powers[k] > 0) {
                Monomial derivative = monomial;
                derivative.multiplier *= derivative.powers[k]--;
                slope_terms.push_back(expand(1 + k, derivative));
            }
        }
    }
}

void PotentialTable::call_custom(const double* integrals, std::size_t points, bool slopes,
                                 double* result) const {
    const Values rows =
        source->custom(Values(integrals, integrals + integral_count * points), slopes);
    require(rows.size() == (slopes ? 1 + integral_count : 1) * points,
            "the custom potential returned the wrong number of values");
    std::copy(rows.begin(), rows.end(), result);
}

} // namespace leastbias::detail
