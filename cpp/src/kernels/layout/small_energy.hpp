// H and its gradient for small systems, with a member in each lane.
#pragma once

#include <array>
#include <type_traits>
#include <vector>

#include "kernels/layout/batch.hpp"
#include "kernels/pair/pair_flow.hpp"

namespace leastbias::detail {
namespace {

// Each step of the work is a short loop of its own. Joined, they would make one chain of dependent
// operations too long for the processor to overlap with the next pair's.
class SmallEnergy {
  public:
    explicit SmallEnergy(const Batch& batch)
        : plan_(*batch.plan), x_(batch.x.data()), sites_(batch.active_slots) {
        // One table serves all of a thread's batches, so that it stays in cache.
        thread_local std::vector<Cell> table;
        if (table.size() < sites_ * sites_) {
            table.resize(sites_ * sites_);
        }
        table_ = table.data();
        tabulate_distances();
    }

    // With Pulls, it also replaces each d² by ΓᵢΓⱼG′, at both of the pair's places.
    template <bool Pulls> [[nodiscard]] Vec energy() const {
        return with_law(plan_, [&](const auto& law) { return sum_runs<Pulls>(law); });
    }

    // ∇ᵢH = Σⱼ ΓᵢΓⱼG′xⱼ, once the pulls are in the table.
    void write_gradient(Vec3* gradient) const {
        std::size_t site = 0;
        for (; site + 4 <= sites_; site += 4) {
            add_pulls<4>(site, gradient);
        }
        for (; site < sites_; ++site) {
            add_pulls<1>(site, gradient);
        }
    }

  private:
    // Above the diagonal, which is zero.
    void tabulate_distances() const {
        const Vec3* const x = x_;
        const std::size_t sites = sites_;
        Cell* row = table_;
        for (std::size_t i = 0; i < sites; i += 2, row += 2 * sites) {
            row[i].value = Vec{};
            if (i + 1 == sites) {
                break;
            }
            const Vec3 one = x[i];
            const Vec3 other = x[i + 1];
            row[i + 1].value = dot(other - one, other - one);
            row[sites + i + 1].value = Vec{};
            for (std::size_t j = i + 2; j < sites; ++j) {
                const Vec3 first = x[j] - one;
                const Vec3 second = x[j] - other;
                row[j].value = dot(first, first);
                row[sites + j].value = dot(second, second);
            }
        }
    }

    template <bool Pulls, class Law> [[nodiscard]] Vec sum_runs(const Law& law) const {
        const std::vector<Run>& runs = plan_.pair_runs;
        Vec sum{};
        for (std::size_t k = 0; k < runs.size(); k += 2) { // two logarithms overlap
            const Run other = k + 1 < runs.size() ? runs[k + 1] : Run{};
            const Vec first = multiply_run<Pulls>(law, runs[k], sum);
            const Vec second = multiply_run<Pulls>(law, other, sum);
            sum = nmadd(splat(runs[k].weight * (1 / (4 * pi))), log(first), sum);
            sum = nmadd(splat(other.weight * (1 / (4 * pi))), log(second), sum);
        }
        return sum;
    }

    // Returns the product of the run's d² + σ², and adds its screening terms to `energy`.
    template <bool Pulls, class Law>
    LEASTBIAS_INLINE Vec multiply_run(const Law& law, const Run& run, Vec& energy) const {
        constexpr bool bare = std::is_same_v<Law, BareLaw>;
        Cell* const table = table_;
        const TablePlaces* pair = plan_.sorted_pairs.data() + run.begin;
        const TablePlaces* const end = plan_.sorted_pairs.data() + run.end;
        const Vec weight = splat(run.weight * (1 / (4 * pi)));
        const auto put = [&](TablePlaces places, Vec pull) __attribute__((always_inline)) {
            table[places.above].value = table[places.below].value = pull;
        };
        Vec product = splat(1);
        for (; bare && end - pair >= 2; pair += 2) { // two pairs share a division
            const Vec one = table[pair[0].above].value;
            const Vec other = table[pair[1].above].value;
            product *= one * other;
            if constexpr (Pulls) {
                const Vec shared = (weight + weight) / (one * other);
                put(pair[0], shared * other);
                put(pair[1], shared * one);
            }
        }
        for (; pair < end; ++pair) {
            const Vec d2 = table[pair->above].value;
            product *= bare ? d2 : d2 + plan_.core_squared;
            if (!bare && plan_.screened()) {
                energy = madd(splat(run.weight), chebyshev(plan_.screening, d2), energy);
            }
            if constexpr (Pulls) {
                put(*pair, weight * law(d2).slope);
            }
        }
        return product;
    }

    template <std::size_t Count>
    LEASTBIAS_INLINE void add_pulls(std::size_t first, Vec3* gradient) const {
        std::array<Vec3, Count> sums;
        const Cell* pull = table_ + first;
#pragma GCC unroll 4
        for (std::size_t k = 0; k < Count; ++k) {
            sums[k] = pull[k].value * x_[0];
        }
        for (std::size_t other = 1; other < sites_; ++other) {
            pull += sites_;
#pragma GCC unroll 4
            for (std::size_t k = 0; k < Count; ++k) {
                sums[k] = madd(pull[k].value, x_[other], sums[k]);
            }
        }
#pragma GCC unroll 4
        for (std::size_t k = 0; k < Count; ++k) {
            gradient[first + k] = sums[k];
        }
    }

    const PairPlan& plan_;
    const Vec3* x_;
    std::size_t sites_;
    Cell* table_;
};

} // namespace
} // namespace leastbias::detail
