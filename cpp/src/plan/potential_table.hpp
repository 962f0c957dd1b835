// A potential with its polynomial differentiated once and for all.
#pragma once

#include <cstddef>
#include <vector>

#include "leastbias/potential.hpp"

namespace leastbias::detail {

struct PotentialTable {
    explicit PotentialTable(const Potential& potential);

    // Calls the custom term for `points` columns of integrals, and writes its rows to `result`.
    void call_custom(const double* integrals, std::size_t points, bool slopes,
                     double* result) const;

    struct Term {
        std::size_t row; // 0 adds to A, and 1 + k to its derivative along integral k
        double coefficient;
        std::vector<std::size_t> factors; // integrals, each as often as its power
    };
    std::vector<Term> value_terms;
    std::vector<Term> slope_terms;
    const Potential* source;
    bool has_custom;
};

} // namespace leastbias::detail
