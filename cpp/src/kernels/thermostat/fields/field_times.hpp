// How long each of a thermostat's fields runs in half a step: its rate times its ξ.
#pragma once

#include "kernels/simd/simd.hpp"

namespace leastbias::detail {
namespace {

struct FieldTimes {
    const Cell* rates;
    const Cell* xi;
    double usual;        // a time that the fields about one axis seldom pass
    bool may_be_inexact; // if the two halves of a step are together of second order

    LEASTBIAS_INLINE Vec operator[](std::size_t field) const {
        return rates[field].value * xi[field].value;
    }
};

} // namespace
} // namespace leastbias::detail
