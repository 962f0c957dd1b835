// The layout of small systems: a slot for each site, and a member in each lane.
#pragma once

#include <list>
#include <type_traits>

#include "batch.hpp"
#include "small_sweep.hpp"

namespace leastbias::detail {
namespace {

class MemberLanes : public Batch {
  public:
    static constexpr std::size_t width = lanes;

    explicit MemberLanes(const Model& system) : Batch(system, system.size(), system.active) {
        for (std::size_t site = 0; site < system.size(); ++site) {
            circulation[site].value = splat(system.circulation[site]);
        }
    }

    void put(std::size_t lane, const double* positions) {
        for (std::size_t site = 0; site < x.size(); ++site) {
            write_lane(x[site], lane, positions + 3 * model->vortex[site]);
        }
    }

    void get(std::size_t lane, double* positions) const {
        for (std::size_t site = 0; site < x.size(); ++site) {
            read_lane(x[site], lane, positions + 3 * model->vortex[site]);
        }
    }

    static Vec total(Vec sum) { return sum; }
    static Bits site_numbers(std::size_t slot) { return Bits{} + slot; }

    Vec energy() {
        return with_law(*model, [&](const auto& law) { return sum_pairs<false>(law); });
    }

    Vec energy_and_gradient() {
        for (std::size_t site = 0; site < active_slots; ++site) {
            gradient[site] = Vec3{};
        }
        return with_law(*model, [&](const auto& law) { return sum_pairs<true>(law); });
    }

    // Every pair's flow for a time t, in the model's order or against it.
    class Sweep {
      public:
        Sweep(std::vector<MemberLanes>& group, int /*threads*/) {
            for (std::size_t first = 0; first < group.size(); first += batches_in_step) {
                std::vector<Vec3*> batches;
                for (std::size_t b = first; b < group.size() && b < first + batches_in_step; ++b) {
                    batches.push_back(group[b].x.data());
                }
                parts_.emplace_back(*group[0].model, std::move(batches));
            }
        }

        void operator()(double t, bool reverse) {
            for (SmallSweep& part : parts_) {
                part(t, reverse);
            }
        }

      private:
        std::list<SmallSweep> parts_;
    };

  private:
    template <bool Gradient, class Law> Vec sum_pairs(const Law& law) {
        constexpr bool bare = std::is_same_v<Law, BareLaw>;
        const Vec3* position = x.data();
        const Pair* pairs = model->sorted_pairs.data();
        Vec3* pull = gradient.data();
        Vec sum{};
        for (const Run run : model->pair_runs) {
            const Vec weight = splat(run.weight / (4 * pi));
            Vec product = splat(1);
            Vec screening{};
            for (std::size_t k = run.begin; k < run.end; ++k) {
                const Pair pair = pairs[k];
                const Vec3 d = position[pair.j] - position[pair.i];
                const Vec d2 = dot(d, d);
                product *= bare ? d2 : d2 + model->core_squared;
                if (!bare && model->screened()) {
                    screening += chebyshev(model->screening, d2);
                }
                if constexpr (Gradient) {
                    const Vec s = weight * law(d2).slope;
                    pull[pair.i] = madd(s, d, pull[pair.i]);
                    pull[pair.j] = nmadd(s, d, pull[pair.j]);
                }
            }
            sum = madd(weight, madd(splat(4 * pi), screening, -log(product)), sum);
        }
        return sum;
    }
};

} // namespace
} // namespace leastbias::detail
