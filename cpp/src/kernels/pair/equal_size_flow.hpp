// The pair flow under the bare logarithm for circulations of one size, which needs a quarter less
// arithmetic. With κ = tΓⱼ/4π, U = 2κ/(1 − xᵢ·xⱼ) and w = xⱼ × xᵢ, the flow of pair_flow.hpp is
//
//   like signs:    θ² = U(U − κ)   e = w + (tan(θ/2)/θ)(U − κ)(xⱼ − xᵢ)   xᵢ += Se   xⱼ −= Se
//   unlike signs:  θ² = Uκ         e = w − (tan(θ/2)/θ) κ (xⱼ + xᵢ)       xᵢ += Se   xⱼ += Se
//
// where S = U sin θ/2θ. These forms lose digits for a close pair, which takes the general flow.
#pragma once

#include <array>

#include "kernels/pair/pair_flow.hpp"

namespace leastbias::detail {
namespace {

// Terms of the series. Among many weak vortices nearly every angle is tiny.
constexpr int terms_in_large_system = 3;
constexpr int terms_in_small_system = 4;

// Whether the distance is d² from the difference of the positions, or else 1 − xᵢ·xⱼ. The second is
// cheaper, but with it an unlike flow magnifies an error in |x| by 1 + U²/2.
constexpr bool from_gap(int terms, bool like) { return !like && terms == terms_in_small_system; }

// The distance below which the short forms fail.
template <int Terms> double nearest_equal_size(double kappa, bool like) {
    kappa = std::abs(kappa);
    double limit = 5e-4; // the digits of 1 − xᵢ·xⱼ and of w
    if (like) {          // the first term that the sine leaves out, on a circle of radius d/2
        const double term = inverse_factorial(2 * Terms + 1) / (std::sqrt(2.0) * series_tolerance);
        return std::fmax(
            limit, std::pow(std::pow(2 * kappa, 2 * Terms + 1) * term, 1 / (2 * Terms + 0.5)));
    }
    // The first that the tangent leaves out.
    const double reach = std::pow(series_tolerance / half_tangent_series[Terms - 1], 1.0 / Terms);
    limit = std::fmax(limit, 2 * kappa * kappa / reach);
    return from_gap(Terms, like) ? 2 * limit : std::fmax(limit, 50 * kappa);
}

// Both series of a like pair have 1/240 as their third coefficient. If they end there, U and κ are
// taken times its fifth root, which makes it 1 and saves two multiplications.
constexpr bool monic(int terms, bool like) { return like && terms == 3; }

// The constants of a flow. The series are in θ² for like signs, and in U for unlike ones.
template <int Terms> struct EqualSizeConstants {
    EqualSizeConstants() = default;
    EqualSizeConstants(Vec second_circulation, bool like, double limit)
        : circulation(second_circulation), nearest(splat(limit)) {
        const double scale = monic(Terms, like) ? std::pow(half_tangent_series[2], 0.2) : 1;
        kappa = scale * circulation;
        numerator = (from_gap(Terms, like) ? 4 : 2) * kappa;
        Vec power = splat(1 / scale);
        for (int k = 0; k < Terms; ++k) {
            sine[k].value = 0.5 * sine_series(k) * power;
            tangent[k].value = half_tangent_series[k] * (like ? power : -kappa * power);
            power *= like ? splat(1 / (scale * scale)) : kappa;
        }
    }

    // Unlike a default copy, this one can stay in registers.
    [[nodiscard]] LEASTBIAS_INLINE EqualSizeConstants copy() const {
        EqualSizeConstants result;
        result.circulation = circulation;
        result.nearest = nearest;
        result.kappa = kappa;
        result.numerator = numerator;
#pragma GCC unroll 4
        for (int k = 0; k < Terms; ++k) {
            result.sine[k].value = sine[k].value;
            result.tangent[k].value = tangent[k].value;
        }
        return result;
    }

    Vec circulation;
    Vec nearest;
    Vec kappa;
    Vec numerator;
    std::array<Cell, Terms> sine;
    std::array<Cell, Terms> tangent;
};

// Points has the pointers `one` and `other`, and the positions' part of a Link.
template <int Terms, class Points> struct EqualSizePair {
    Points points;
    const EqualSizeConstants<Terms>* constants;
};

// The single operations of a flow, in an order that works. An index counts axes or terms.
enum class Op : std::uint8_t {
    gap,
    square,
    distance,
    margin,
    divide,
    divert,
    rate,
    angle,
    sine,
    scale_sine,
    tangent,
    scale_tangent,
    read_first,
    read_second,
    product,
    cross,
    chord,
    bend,
    move_first,
    move_second,
    write_first,
    write_second
};

// What one flow has worked out so far.
struct Progress {
    Progress() = default;
    LEASTBIAS_INLINE Progress& operator=(const Progress&) = default;

    Vec3 gap;
    Vec distance;
    Vec margin;
    Vec u;
    Vec rate;
    Vec angle_squared;
    Vec sine;
    Vec tangent;
    Vec3 first;
    Vec3 second;
    Vec3 chord;
    Vec3 direction;
    Vec3 moved_first;
    Vec3 moved_second;
};

// It takes the two pointers of the Points one by one, or GCC would store them at every flow.
template <class Points, class Pointer>
LEASTBIAS_COLD void flow_near(Pointer one, Pointer other, Vec first, Vec second, Vec margin) {
    const std::array<Cell, 2> scaled{{{first}, {second}}};
    const Weighted<Points> link{{one, other}, scaled.data(), &scaled[1]};
    move_only(margin < 0, link, aim<6>(link, couple(link, BareLaw{})));
}

// One step of Horner's rule.
template <int Step, int Terms, bool Monic>
LEASTBIAS_INLINE void add_term(Vec& sum, const Cell* series, Vec x) {
    const Vec term = series[Terms - 2 - Step].value;
    if constexpr (Step > 0) {
        pin(sum, madd(x, sum, term));
    } else {
        pin(sum, Monic ? x + term : madd(x, series[Terms - 1].value, term));
    }
}

// Of a partial vector, only `filled` lanes move.
template <Op Operation, int Index, bool Like, bool Partial, int Terms, class Points>
LEASTBIAS_INLINE void measure(Progress& p, const Points& link,
                              const EqualSizeConstants<Terms>& constants, std::size_t filled) {
    if constexpr (Operation == Op::gap) {
        pin(at<Index>(p.gap), at<Index>(link.second()) - at<Index>(link.first()));
    } else if constexpr (Operation == Op::square && from_gap(Terms, Like)) {
        const Vec gap = at<Index>(p.gap);
        pin(p.distance, Index == 0 ? gap * gap : madd(gap, gap, p.distance));
    } else if constexpr (Operation == Op::square) {
        const Vec first = at<Index>(link.first());
        const Vec second = at<Index>(link.second());
        pin(p.distance, Index == 0 ? first * second : madd(first, second, p.distance));
    } else if constexpr (Operation == Op::distance) {
        pin(p.distance, 1.0 - p.distance);
    } else if constexpr (Operation == Op::margin) {
        pin(p.margin, p.distance - constants.nearest);
    } else if constexpr (Operation == Op::divide) {
        pin(p.u, constants.numerator / p.distance);
    } else if constexpr (Operation == Op::divert) { // U = 0 leaves a lane where it is
        if constexpr (Partial) {
            p.margin = select(first_lanes(filled), p.margin, Vec{});
            p.u = select(first_lanes(filled), p.u, Vec{});
        }
        if (__builtin_expect(any_negative(p.margin), 0)) {
            flow_near<Points>(link.one, link.other,
                              Like ? constants.circulation : -constants.circulation,
                              constants.circulation, p.margin);
            p.u = select(p.margin < 0, Vec{}, p.u);
        }
    }
}

template <Op Operation, int Index, bool Like, int Terms>
LEASTBIAS_INLINE void sum_series(Progress& p, const EqualSizeConstants<Terms>& constants) {
    const Vec variable = Like ? p.angle_squared : p.u;
    if constexpr (Operation == Op::rate) {
        pin(p.rate, p.u - constants.kappa);
    } else if constexpr (Operation == Op::angle) {
        pin(p.angle_squared, p.u * p.rate);
    } else if constexpr (Operation == Op::sine) {
        add_term<Index, Terms, monic(Terms, Like)>(p.sine, constants.sine.data(), variable);
    } else if constexpr (Operation == Op::scale_sine) {
        pin(p.sine, p.u * p.sine);
    } else if constexpr (Operation == Op::tangent) {
        add_term<Index, Like ? Terms : Terms - 1, monic(Terms, Like)>(
            p.tangent, constants.tangent.data(), variable);
    } else if constexpr (Operation == Op::scale_tangent) {
        pin(p.tangent, p.rate * p.tangent);
    }
}

template <Op Operation, int Index, bool Like, class Points>
LEASTBIAS_INLINE void displace(Progress& p, const Points& link) {
    constexpr int next = (Index + 1) % 3;
    constexpr int last = (Index + 2) % 3;
    if constexpr (Operation == Op::read_first) {
        pin(at<Index>(p.first), at<Index>(link.first()));
    } else if constexpr (Operation == Op::read_second) {
        pin(at<Index>(p.second), at<Index>(link.second()));
    } else if constexpr (Operation == Op::product) {
        pin(at<Index>(p.direction), at<next>(p.second) * at<last>(p.first));
    } else if constexpr (Operation == Op::cross) {
        pin(at<Index>(p.direction),
            nmadd(at<last>(p.second), at<next>(p.first), at<Index>(p.direction)));
    } else if constexpr (Operation == Op::chord) {
        pin(at<Index>(p.chord), Like ? at<Index>(p.second) - at<Index>(p.first)
                                     : at<Index>(p.second) + at<Index>(p.first));
    } else if constexpr (Operation == Op::bend) {
        pin(at<Index>(p.direction), madd(p.tangent, at<Index>(p.chord), at<Index>(p.direction)));
    } else if constexpr (Operation == Op::move_first) {
        pin(at<Index>(p.moved_first), madd(p.sine, at<Index>(p.direction), at<Index>(p.first)));
    } else if constexpr (Operation == Op::move_second) {
        pin(at<Index>(p.moved_second),
            Like ? nmadd(p.sine, at<Index>(p.direction), at<Index>(p.second))
                 : madd(p.sine, at<Index>(p.direction), at<Index>(p.second)));
    } else if constexpr (Operation == Op::write_first) {
        link.template put_first<Index>(at<Index>(p.moved_first));
    } else if constexpr (Operation == Op::write_second) {
        link.template put_second<Index>(at<Index>(p.moved_second));
    }
}

template <Op Operation, int Index, bool Like, bool Partial, class Pair>
LEASTBIAS_INLINE void perform(Progress& p, const Pair& pair, std::size_t filled) {
    if constexpr (Operation <= Op::divert) {
        measure<Operation, Index, Like, Partial>(p, pair.points, *pair.constants, filled);
    } else if constexpr (Operation <= Op::scale_tangent) {
        sum_series<Operation, Index, Like>(p, *pair.constants);
    } else {
        displace<Operation, Index, Like>(p, pair.points);
    }
}

} // namespace
} // namespace leastbias::detail
