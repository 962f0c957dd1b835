// The layout of small systems: a slot for each site, and a member in each lane.
#pragma once

#include <list>

#include "kernels/layout/batch.hpp"
#include "kernels/layout/small_energy.hpp"
#include "kernels/layout/small_sweep.hpp"

namespace leastbias::detail {
namespace {

class MemberLanes : public Batch {
  public:
    static constexpr std::size_t width = lanes;

    explicit MemberLanes(const PairPlan& system) : Batch(system, system.size(), system.active) {
        for (std::size_t site = 0; site < system.size(); ++site) {
            circulation[site].value = splat(system.circulation[site]);
        }
    }

    LEASTBIAS_NOINLINE void put(std::size_t lane, const double* positions) {
        for (std::size_t site = 0; site < x.size(); ++site) {
            write_lane(x[site], lane, positions + 3 * plan->vortex[site]);
        }
    }

    LEASTBIAS_NOINLINE void get(std::size_t lane, double* positions) const {
        for (std::size_t site = 0; site < x.size(); ++site) {
            read_lane(x[site], lane, positions + 3 * plan->vortex[site]);
        }
    }

    static Vec total(Vec sum) { return sum; }
    static Bits site_numbers(std::size_t slot) { return Bits{} + slot; }

    [[nodiscard]] Vec energy() const { return SmallEnergy(*this).energy<false>(); }

    LEASTBIAS_NOINLINE Vec energy_and_gradient() {
        const SmallEnergy pairs(*this);
        const Vec sum = pairs.energy<true>();
        pairs.write_gradient(gradient.data());
        return sum;
    }

    // Every pair's flow for a time t, in the plan's order or against it.
    class Sweep {
      public:
        Sweep(std::vector<MemberLanes>& group, int /*threads*/) {
            for (std::size_t first = 0; first < group.size(); first += batches_in_step) {
                std::vector<Vec3*> batches;
                for (std::size_t b = first; b < group.size() && b < first + batches_in_step; ++b) {
                    batches.push_back(group[b].x.data());
                }
                parts_.emplace_back(*group[0].plan, std::move(batches));
            }
        }

        LEASTBIAS_NOINLINE void operator()(double t, bool reverse) {
            for (SmallSweep& part : parts_) {
                part(t, reverse);
            }
        }

      private:
        std::list<SmallSweep> parts_;
    };
};

} // namespace
} // namespace leastbias::detail
