// A pair of sites, in arrays that have a member in each lane.
#pragma once

#include "kernels/simd/simd.hpp"

namespace leastbias::detail {
namespace {

struct PointLink {
    Vec3* one;
    Vec3* other;

    [[nodiscard]] LEASTBIAS_INLINE Vec3 first() const { return *one; }
    [[nodiscard]] LEASTBIAS_INLINE Vec3 second() const { return *other; }
    template <int Axis> LEASTBIAS_INLINE void put_first(Vec to) const { at<Axis>(*one) = to; }
    template <int Axis> LEASTBIAS_INLINE void put_second(Vec to) const { at<Axis>(*other) = to; }
};

} // namespace
} // namespace leastbias::detail
