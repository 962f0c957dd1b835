// Fine jets, and a strain that answers the vortices as a bath of weak ones would.
//
// A strain cannot change the quadrupole of the whole vorticity through that quadrupole's own
// advection. So what it adds to the quadrupole of the kept vortices, it takes from the bath's:
//
//     dξₖ/dt = −(15/2) G₂ Σₗ Mₖₗ ξₗ      Mₖₗ = Σᵢ Γᵢ (nₖ·xᵢ)(nₗ·xᵢ) (nₖ × nₗ)·xᵢ
//
// G₂ is the interaction's Legendre term of degree 2. M is antisymmetric, so ξ only turns, and its
// normal distribution is kept.
#pragma once

#include <array>

#include "kernels/thermostat/fields/strain.hpp"

namespace leastbias::detail {
namespace {

// The turn of the strain's ξ in half a step, as a turn in the plane of each two axes.
class StrainTurn {
  public:
    template <class Layout> LEASTBIAS_NOINLINE StrainTurn(const Layout& batch, double dt) {
        std::array<Cell, moments> sums{};
        for (std::size_t slot = 0; slot < batch.active_slots; ++slot) {
            const Vec3& point = batch.x[slot];
            const std::array<Cell, 3> x{{{point.x}, {point.y}, {point.z}}};
#pragma GCC unroll 10
            for (std::size_t m = 0; m < moments; ++m) {
                const auto [i, j, k] = factors[m];
                sums[m].value = madd(batch.circulation[slot].value * x[i].value * x[j].value,
                                     x[k].value, sums[m].value);
            }
        }
        // For the tangent of half the angle, which is as good as that half itself.
        const double rate = -7.5 * batch.plan->quadrupole_term * dt / 4;
        for (Cell& sum : sums) {
            sum.value = rate * Layout::total(sum.value);
        }
        for (std::size_t p = 0; p < planes.size(); ++p) {
            Vec tangent{};
#pragma GCC unroll 10
            for (std::size_t m = 0; m < moments; ++m) {
                tangent = madd(splat(planes[p].weights[m]), sums[m].value, tangent);
            }
            shears_[p] = {tangent, (tangent + tangent) / madd(tangent, tangent, splat(1))};
        }
    }

    // Three shears make an exact turn, by however large an angle.
    LEASTBIAS_NOINLINE void operator()(Cell* xi, bool reverse) const {
#pragma GCC unroll 15
        for (std::size_t k = 0; k < planes.size(); ++k) {
            const std::size_t p = reverse ? planes.size() - 1 - k : k;
            Vec& u = xi[planes[p].first].value;
            Vec& v = xi[planes[p].second].value;
            u = madd(shears_[p].tangent, v, u);
            v = nmadd(shears_[p].sine, u, v);
            u = madd(shears_[p].tangent, v, u);
        }
    }

  private:
    static constexpr std::size_t moments = 10; // the distinct entries of Σ Γ x ⊗ x ⊗ x
    static constexpr std::size_t pairs = 15;

    struct Factors {
        std::size_t i, j, k;
    };
    static constexpr std::array<Factors, moments> factors{{{0, 0, 0},
                                                           {0, 0, 1},
                                                           {0, 0, 2},
                                                           {0, 1, 1},
                                                           {0, 1, 2},
                                                           {0, 2, 2},
                                                           {1, 1, 1},
                                                           {1, 1, 2},
                                                           {1, 2, 2},
                                                           {2, 2, 2}}};

    struct Plane {
        std::size_t first;
        std::size_t second;
        std::array<double, moments> weights; // of the moments, in this entry of M
    };

    // The planes come in five rounds of three that share no axis, so their turns overlap.
    static constexpr std::array<Plane, pairs> planes = [] {
        std::array<Plane, pairs> all{};
        for (std::size_t p = 0; p < pairs; ++p) {
            const std::size_t round = p / 3;
            const std::size_t reach = p % 3;
            Plane& plane = all[p];
            plane.first = (round + reach) % 5;
            plane.second = reach == 0 ? 5 : (round + 5 - reach) % 5;
            const auto& a = icosahedron::directions[plane.first];
            const auto& b = icosahedron::directions[plane.second];
            for (std::size_t entry = 0; entry < 27; ++entry) {
                const std::size_t i = entry / 9;
                const std::size_t j = entry / 3 % 3;
                const std::size_t k = entry % 3;
                const double normal =
                    a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3];
                for (std::size_t m = 0; m < moments; ++m) {
                    const Factors f = factors[m];
                    // The sum and the sum of squares tell these sets of three apart.
                    if (f.i + f.j + f.k == i + j + k &&
                        f.i * f.i + f.j * f.j + f.k * f.k == i * i + j * j + k * k) {
                        plane.weights[m] += a[i] * b[j] * normal;
                    }
                }
            }
        }
        return all;
    }();

    struct Shears {
        Vec tangent;
        Vec sine;
    };
    std::array<Shears, pairs> shears_{};
};

struct Bath : Twists<9> {
    using Turn = StrainTurn;
};

} // namespace
} // namespace leastbias::detail
