// The frames in which points turn about the six axes of an icosahedron.
//
// The axes are (0, ±a, b) and their cyclic shifts, so plane rotations lead from each one's frame to
// the next. Those take two multiply-adds, not four, because their cosines are left out and
// remembered as scales of the coordinates.
#pragma once

#include <array>

#include "kernels/simd/simd.hpp"

namespace leastbias::detail {
namespace {

namespace icosahedron {
constexpr long double exact_a = 0.52573111211913360603L;
constexpr long double exact_b = 0.85065080835203993218L;
constexpr auto a = static_cast<double>(exact_a);
constexpr auto b = static_cast<double>(exact_b);
constexpr std::size_t axes = 6;
constexpr std::array<std::array<double, 3>, axes> directions{
    {{0, a, b}, {0, -a, b}, {b, 0, a}, {b, 0, -a}, {a, b, 0}, {-a, b, 0}}};
} // namespace icosahedron

struct ScaledTurn {
    Vec first;
    Vec second;

    LEASTBIAS_INLINE void operator()(Vec& v, Vec& w) const {
        const Vec turned = nmadd(first, w, v);
        w = madd(second, v, w);
        v = turned;
    }
};

// The coordinate that the frames of an axis and of its twin share. It is u, and v and w follow it.
constexpr std::size_t shared_coordinate(std::size_t axis) { return axis / 2; }

constexpr std::size_t axis_in_turn(std::size_t turn, bool reverse) {
    return reverse ? icosahedron::axes - 1 - turn : turn;
}

struct TwistFrames {
    LEASTBIAS_COLD explicit TwistFrames(bool reverse) {
        using Exact = long double;
        const auto rounded = [](Exact value) { return splat(static_cast<double>(value)); };
        const Exact b = icosahedron::exact_b;
        const Exact tilt = reverse ? -icosahedron::exact_a : icosahedron::exact_a;
        std::array<Exact, 3> scales{1, 1, 1};
        for (std::size_t k = 0; k < frames.size(); ++k) {
            const std::size_t u = shared_coordinate(axis_in_turn(k, reverse));
            Exact& v = scales[(u + 1) % 3];
            Exact& w = scales[(u + 2) % 3];
            const auto turn = [&](Exact cosine, Exact sine) {
                const ScaledTurn scaled{rounded(sine / cosine * w / v),
                                        rounded(sine / cosine * v / w)};
                v *= cosine;
                w *= cosine;
                return scaled;
            };
            Frame& frame = frames[k];
            frame.enter = k % 2 == 0 ? turn(b, tilt) : turn(b * b - tilt * tilt, -2 * tilt * b);
            frame.height_scale = static_cast<double>(w);
            frame.aspect = static_cast<double>(v / scales[u]);
            if (k % 2 == 1) {
                frame.leave = turn(b, tilt);
            }
        }
        final_scale = rounded(scales[0]);
    }

    struct Frame {
        ScaledTurn enter; // brings the axis to w
        ScaledTurn leave; // after the second of twins
        double height_scale;
        double aspect; // the scale of v over that of u
    };

    std::array<Frame, icosahedron::axes> frames{};
    Vec final_scale; // of all three coordinates
};

} // namespace
} // namespace leastbias::detail
