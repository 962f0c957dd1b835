// The layout of large systems: one member, with a site in each lane.
#pragma once

#include "kernels/layout/batch.hpp"
#include "kernels/layout/block_sweep.hpp"
#include "kernels/layout/ensemble_sweep.hpp"

namespace leastbias::detail {
namespace {

class VortexLanes : public Batch {
  public:
    static constexpr std::size_t width = 1;

    // Spare lanes of the last slot hold tracers that meet nothing.
    explicit VortexLanes(const PairPlan& system)
        : Batch(system, slots_for(system.size()), slots_for(system.active)),
          sorted_(system.active) {
        for (std::size_t site = 0; site < system.size(); ++site) {
            circulation[site / lanes].value[site % lanes] = system.circulation[site];
        }
    }

    LEASTBIAS_NOINLINE void put(std::size_t /*lane*/, const double* positions) {
        for (std::size_t site = 0; site < plan->size(); ++site) {
            write_lane(x[site / lanes], site % lanes, positions + 3 * plan->vortex[site]);
        }
    }

    LEASTBIAS_NOINLINE void get(std::size_t /*lane*/, double* positions) const {
        for (std::size_t site = 0; site < plan->size(); ++site) {
            read_lane(x[site / lanes], site % lanes, positions + 3 * plan->vortex[site]);
        }
    }

    static Vec total(Vec sum) {
        double result = 0;
        for (std::size_t lane = 0; lane < lanes; ++lane) {
            result += sum[lane];
        }
        return splat(result);
    }

    static Bits site_numbers(std::size_t slot) { return count_from(slot * lanes); }

    Vec energy() {
        sort_sources();
        return sum_energy();
    }

    LEASTBIAS_NOINLINE void find_gradient() {
        sort_sources();
        with_law(*plan, [&](const auto& law) {
            for (std::size_t slot = 0; slot < active_slots; ++slot) {
                gradient[slot] = circulation[slot].value * pull_on(x[slot], law);
            }
        });
    }

    Vec energy_and_gradient() {
        find_gradient();
        return sum_energy();
    }

    // Every pair's flow for a time t: the lexicographic map, or its reverse.
    class Sweep {
      public:
        Sweep(std::vector<VortexLanes>& group, int threads) : group_(group), threads_(threads) {}

        LEASTBIAS_NOINLINE void operator()(double t, bool reverse) {
            if (group_.size() == lanes) {
                together_(group_.data(), t, reverse);
            } else {
                BlockSweep::sweep(group_, t, reverse, threads_);
            }
        }

      private:
        std::vector<VortexLanes>& group_;
        int threads_;
        EnsembleSweep together_;
    };

  private:
    struct Source {
        std::array<double, 3> xyz;
    };

    static std::size_t slots_for(std::size_t sites) { return (sites + lanes - 1) / lanes; }

    LEASTBIAS_NOINLINE void sort_sources() {
        for (std::size_t k = 0; k < plan->active; ++k) {
            const std::size_t site = plan->sorted_sites[k];
            read_lane(x[site / lanes], site % lanes, sorted_[k].xyz.data());
        }
    }

    [[nodiscard]] LEASTBIAS_INLINE Vec3 source(std::size_t k) const {
        return {splat(sorted_[k].xyz[0]), splat(sorted_[k].xyz[1]), splat(sorted_[k].xyz[2])};
    }

    [[nodiscard]] LEASTBIAS_NOINLINE Vec sum_energy() const {
        Vec sum{};
        for (std::size_t first = 0; first < plan->active; first += 2 * lanes) {
            sum +=
                plan->screened() ? energy_with_later<true>(first) : energy_with_later<false>(first);
        }
        return total(sum);
    }

    // The energy of the sorted sites from `first` on, one a lane, with all later ones. Two vectors
    // of them share each load and overlap their logarithms.
    template <bool Screened> [[nodiscard]] Vec energy_with_later(std::size_t first) const {
        struct Row {
            Vec3 own;
            Vec circulation;
            Vec product;
            Vec screening;
            Vec sum;
        };
        std::array<Row, 2> rows{};
        for (std::size_t k = 0; k < 2 * lanes && first + k < plan->active; ++k) {
            write_lane(rows[k / lanes].own, k % lanes, sorted_[first + k].xyz.data());
            rows[k / lanes].circulation[k % lanes] =
                plan->circulation[plan->sorted_sites[first + k]];
        }
        const Vec core_squared = splat(plan->core_squared);
        const auto include = [&](Row& row, const Vec3& other,
                                 auto masked) __attribute__((always_inline)) {
            const Vec3 d = other - row.own;
            row.product *=
                masked(madd(d.z, d.z, madd(d.y, d.y, madd(d.x, d.x, core_squared))), splat(1));
            if constexpr (Screened) {
                row.screening += masked(chebyshev(plan->screening, dot(d, d)), Vec{});
            }
        };
        for (const Run run : plan->site_runs) {
            if (run.end <= first) {
                continue;
            }
            rows[0].product = rows[1].product = splat(1);
            rows[0].screening = rows[1].screening = Vec{};
            std::size_t k = run.begin > first ? run.begin : first;
            for (; k < run.end && k < first + 2 * lanes; ++k) {
                const auto earlier_than = [k](std::size_t from) {
                    return [=](Vec yes, Vec no) {
                        return select(first_lanes(k < from ? 0 : k - from), yes, no);
                    };
                };
                include(rows[0], source(k), earlier_than(first));
                include(rows[1], source(k), earlier_than(first + lanes));
            }
            for (; k < run.end; ++k) {
                const auto all = [](Vec yes, Vec /*no*/) { return yes; };
                include(rows[0], source(k), all);
                include(rows[1], source(k), all);
            }
            for (Row& row : rows) {
                row.sum =
                    madd(splat(run.weight),
                         nmadd(splat(1 / (4 * pi)), log(row.product), row.screening), row.sum);
            }
        }
        return madd(rows[0].circulation, rows[0].sum, rows[1].circulation * rows[1].sum);
    }

    // Σⱼ ΓⱼG′(xⱼ − x), in which a vortex leaves itself out.
    template <class Law> [[nodiscard]] Vec3 pull_on(const Vec3& own, const Law& law) const {
        Vec3 pull{};
        for (const Run& run : plan->site_runs) {
            Vec3 part{};
            for (std::size_t k = run.begin; k < run.end; ++k) {
                const Vec3 d = source(k) - own;
                const Vec d2 = dot(d, d);
                part = madd(select(d2 > 0, law(d2).slope, Vec{}), d, part);
            }
            pull = madd(splat(run.weight / (4 * pi)), part, pull);
        }
        return pull;
    }

    std::vector<Source> sorted_; // by circulation, so that runs of them share a logarithm
};

} // namespace
} // namespace leastbias::detail
