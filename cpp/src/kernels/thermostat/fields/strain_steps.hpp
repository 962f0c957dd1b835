// The six strain fields at once, by Euler's step and then its adjoint.
//
// Their sum is (Qx) × x for one symmetric matrix Q, which costs about as much as one exact twist.
// The two halves together are of second order, as the thermostat's splitting is anyway.
#pragma once

#include <vector>

#include "kernels/thermostat/fields/field_times.hpp"
#include "kernels/thermostat/fields/twist_plan.hpp"

namespace leastbias::detail {
namespace {

class StrainSteps {
  public:
    // The first half leaves the spheres by the square of its turn, and the second returns to them.
    LEASTBIAS_NOINLINE static void flow(std::vector<Vec3>& x, const FieldTimes& times,
                                        bool second) {
        const StrainSteps steps(times);
        if (!second) {
            for (Vec3& point : x) {
                point = steps.moved(point, point);
            }
            return;
        }
        // Each point's square root and division overlap with the next point's multiplications.
        Vec3 last = steps.moved(x[0], steps.moved(x[0], x[0]));
        for (std::size_t slot = 1; slot < x.size(); ++slot) {
            const Vec3 next = steps.moved(x[slot], x[slot]);
            x[slot - 1] = normalised(last);
            last = steps.moved(x[slot], next);
        }
        x.back() = normalised(last);
    }

  private:
    // Q is Σ tₖ nₖ ⊗ nₖ, less the multiple of the identity that makes its zz entry zero.
    LEASTBIAS_INLINE explicit StrainSteps(const FieldTimes& t) {
        using icosahedron::a;
        using icosahedron::b;
        const Vec3 twins{t[0] + t[1], t[2] + t[3], t[4] + t[5]};
        const Vec zz = madd(splat(b * b), twins.x, (a * a) * twins.y);
        xx_ = madd(splat(b * b), twins.y, (a * a) * twins.z) - zz;
        yy_ = madd(splat(b * b), twins.z, (a * a) * twins.x) - zz;
        yz_ = (a * b) * (t[0] - t[1]);
        zx_ = (a * b) * (t[2] - t[3]);
        xy_ = (a * b) * (t[4] - t[5]);
    }

    // Adds the fields at the point `at`.
    [[nodiscard]] LEASTBIAS_INLINE Vec3 moved(const Vec3& from, const Vec3& at) const {
        const Vec3 q{madd(zx_, at.z, madd(xy_, at.y, xx_ * at.x)),
                     madd(yz_, at.z, madd(yy_, at.y, xy_ * at.x)), madd(yz_, at.y, zx_ * at.x)};
        return {nmadd(q.z, at.y, madd(q.y, at.z, from.x)),
                nmadd(q.x, at.z, madd(q.z, at.x, from.y)),
                nmadd(q.y, at.x, madd(q.x, at.y, from.z))};
    }

    Vec xx_, yy_, yz_, zx_, xy_;
};

} // namespace
} // namespace leastbias::detail
