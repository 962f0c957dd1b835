// The exact flow of a pair of vortices under their own term of H.
//
// Both turn about J = Γᵢxᵢ + Γⱼxⱼ, by θ = s|J| with s = tG′. With d = xⱼ − xᵢ, u = sΓⱼ and v = sΓᵢ:
//
//     xᵢ += u (sin θ/θ) e      xⱼ −= v (sin θ/θ) e      e = d × xᵢ + (tan(θ/2)/θ)(a d + b xᵢ)
//
// On the unit sphere a = u + v − u d²/2, b = (v − u) d²/2 and θ² = (u + v)a − ub. These forms keep
// their digits for a close pair, and for the bare logarithm s d² is a constant.
#pragma once

#include "kernels/simd/elementary.hpp"

namespace leastbias::detail {
namespace {

// A law gives 4πG′ and 2πG′d² from d². The flow takes circulations multiplied by this.
inline double circulation_scale(double t) { return t / (4 * pi); }

struct BareLaw {
    struct Coupling {
        Vec slope;
        [[nodiscard]] static Vec times_slope_d2(Vec value) { return value; }
    };
    LEASTBIAS_INLINE Coupling operator()(Vec d2) const { return {2.0 / d2}; }
};

class GeneralLaw {
  public:
    explicit GeneralLaw(const PairPlan& plan) : plan_(plan) {}

    struct Coupling {
        Vec slope;
        Vec slope_d2;
        [[nodiscard]] Vec times_slope_d2(Vec value) const { return slope_d2 * value; }
    };
    LEASTBIAS_INLINE Coupling operator()(Vec d2) const {
        Vec slope = 2.0 / (d2 + plan_.core_squared);
        if (plan_.screened()) {
            slope = madd(splat(4 * pi), chebyshev(plan_.screening_slope, d2), slope);
        }
        return {slope, slope * (0.5 * d2)};
    }

  private:
    const PairPlan& plan_;
};

template <class Work> LEASTBIAS_INLINE auto with_law(const PairPlan& plan, Work work) {
    return plan.bare() ? work(BareLaw{}) : work(GeneralLaw(plan));
}

// The flow has three stages: couple, aim, and move. A Link is a vector of pairs in memory, with
// first(), second(), their scaled circulations, and put_first and put_second for one axis.

// A Link, from one that has positions alone.
template <class Points> struct Weighted : Points {
    const Cell* first_scaled;
    const Cell* second_scaled;

    [[nodiscard]] LEASTBIAS_INLINE Vec first_circulation() const { return first_scaled->value; }
    [[nodiscard]] LEASTBIAS_INLINE Vec second_circulation() const { return second_scaled->value; }
};

template <class Link> LEASTBIAS_INLINE void put_first(const Link& link, const Vec3& to) {
    link.template put_first<0>(to.x);
    link.template put_first<1>(to.y);
    link.template put_first<2>(to.z);
}

template <class Link> LEASTBIAS_INLINE void put_second(const Link& link, const Vec3& to) {
    link.template put_second<0>(to.x);
    link.template put_second<1>(to.y);
    link.template put_second<2>(to.z);
}

template <class Link, class Law> LEASTBIAS_INLINE auto couple(const Link& link, const Law& law) {
    const Vec3 d = link.second() - link.first();
    return law(dot(d, d));
}

// u, v, a and b, first bare and then with their factors of θ.
struct Aim {
    Vec u;
    Vec v;
    Vec a;
    Vec b;

    [[nodiscard]] LEASTBIAS_INLINE Vec angle_squared() const { return nmadd(u, b, (u + v) * a); }
    [[nodiscard]] LEASTBIAS_INLINE Aim scaled(Vec sine, Vec tangent) const {
        return {u * sine, v * sine, a * tangent, b * tangent};
    }
};

template <class Link, class Coupling>
LEASTBIAS_INLINE Aim bare_aim(const Link& link, const Coupling& c) {
    const Vec gi = link.first_circulation();
    const Vec gj = link.second_circulation();
    const Vec u = gj * c.slope;
    const Vec v = gi * c.slope;
    return {u, v, (u + v) - c.times_slope_d2(gj), c.times_slope_d2(gi - gj)};
}

template <int Terms> LEASTBIAS_INLINE Vec half_tangent(Vec q) {
    Vec sum = splat(half_tangent_series[Terms - 1]);
    for (int k = Terms - 2; k >= 0; --k) {
        sum = madd(q, sum, splat(half_tangent_series[k]));
    }
    return sum;
}

// For any angle. Lanes within the short series' reach get its very bits.
template <int Terms> LEASTBIAS_COLD void aim_far(Aim& aim) {
    const Vec q = aim.angle_squared();
    Rotation rotation = rotation_series<Terms>(q);
    mend_rotation(q, series_reach<Terms>(), rotation);
    aim =
        aim.scaled(rotation.sine, select(q > series_reach<Terms>(),
                                         rotation.versine / rotation.sine, half_tangent<Terms>(q)));
}

// Finishes an aim that assumed small angles, q = θ².
template <int Terms, class Link, class Coupling>
LEASTBIAS_INLINE Aim checked(const Aim& near, Vec q, const Link& link, const Coupling& coupling) {
    if (__builtin_expect(any(q > series_reach<Terms>()), 0)) {
        Aim far = bare_aim(link, coupling);
        aim_far<Terms>(far);
        return far;
    }
    return near;
}

template <int Terms, class Link, class Coupling>
LEASTBIAS_INLINE Aim aim(const Link& link, const Coupling& c) {
    const Aim bare = bare_aim(link, c);
    const Vec q = bare.angle_squared();
    return checked<Terms>(bare.scaled(alternating_series<1, Terms>(q), half_tangent<Terms>(q)), q,
                          link, c);
}

LEASTBIAS_INLINE Vec3 direction(const Vec3& xi, const Vec3& xj, const Aim& aim) {
    const Vec3 d = xj - xi;
    return madd(aim.a, d, madd(aim.b, xi, cross(d, xi)));
}

template <class Link> LEASTBIAS_INLINE void move(const Link& link, const Aim& aim) {
    const Vec3 e = direction(link.first(), link.second(), aim);
    put_first(link, madd(aim.u, e, link.first()));
    put_second(link, nmadd(aim.v, e, link.second()));
}

template <class Link>
LEASTBIAS_INLINE void move_only(Mask chosen, const Link& link, const Aim& aim) {
    const auto kept = [&](Vec value) { return select(chosen, value, Vec{}); };
    move(link, {kept(aim.u), kept(aim.v), kept(aim.a), kept(aim.b)});
}

// One flow is a long chain of dependent operations. This works on three links at once, each at its
// own stage, so no link may share a vortex with the two before it.
template <int Terms, class Law> class Pipeline {
  public:
    template <class Link>
    LEASTBIAS_INLINE Pipeline(const Law& law, const Link& first, const Link& second)
        : law_(law), aim_(aim<Terms>(first, couple(first, law))), coupling_(couple(second, law)) {}

    // The order of these lines spreads each chain among the others' work.
    template <class Link>
    LEASTBIAS_INLINE void step(const Link& now, const Link& next, const Link& later) {
        const Aim bare = bare_aim(next, coupling_);
        const Vec3 xi = now.first();
        const Vec3 e = direction(xi, now.second(), aim_);
        const Vec q = bare.angle_squared();
        const Vec3 gap = later.second() - later.first();
        put_first(now, madd(aim_.u, e, xi));
        const Vec sine = alternating_series<1, Terms>(q);
        const Vec tangent = half_tangent<Terms>(q);
        const Vec d2 = dot(gap, gap);
        put_second(now, nmadd(aim_.v, e, now.second()));
        const auto coupling = law_(d2);
        aim_ = checked<Terms>(bare.scaled(sine, tangent), q, next, coupling_);
        coupling_ = coupling;
    }

    // The last step but one. It returns the aim of the last link.
    template <class Link> LEASTBIAS_INLINE Aim drain(const Link& now, const Link& last) {
        const Aim pending = aim<Terms>(last, coupling_);
        move(now, aim_);
        return pending;
    }

  private:
    const Law& law_;
    Aim aim_;
    typename Law::Coupling coupling_;
};

} // namespace
} // namespace leastbias::detail
