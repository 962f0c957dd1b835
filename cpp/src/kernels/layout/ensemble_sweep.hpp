// The pair flows of as many large systems as there are lanes, with a member in each lane. No lane
// is left empty, and an anti-diagonal keeps the pipeline full for longer than in one system.
#pragma once

#include <vector>

#include "kernels/layout/batch.hpp"
#include "kernels/pair/diagonal.hpp"
#include "kernels/pair/point_link.hpp"
#include "kernels/simd/shuffle.hpp"
#include "runtime/parallel.hpp"

namespace leastbias::detail {
namespace {

class EnsembleSweep {
  public:
    // Each batch holds one member, with a site in each lane.
    template <class Layout> void operator()(Layout* members, double t, bool reverse) {
        plan_ = members->plan;
        reverse_ = reverse;
        x_.resize(lanes * members->x.size());
        scaled_.resize(plan_->size());
        for (std::size_t site = 0; site < scaled_.size(); ++site) {
            scaled_[site].value = splat(circulation_scale(t) * plan_->circulation[site]);
        }
        for (std::size_t slot = 0; slot < members->x.size(); ++slot) {
            exchange_lanes([&](std::size_t lane) -> Vec3& { return members[lane].x[slot]; },
                           [&](std::size_t lane) -> Vec3& { return x_[lanes * slot + lane]; });
        }
        const BlockWork work = [](void* self, std::size_t first, std::size_t second) {
            static_cast<EnsembleSweep*>(self)->flow_blocks(first, second);
        };
        for_each_block_pair(*plan_, reverse, 1, work, this);
        for (std::size_t slot = 0; slot < members->x.size(); ++slot) {
            exchange_lanes([&](std::size_t lane) -> Vec3& { return x_[lanes * slot + lane]; },
                           [&](std::size_t lane) -> Vec3& { return members[lane].x[slot]; });
        }
    }

  private:
    struct Diagonal {
        template <bool Like> using Schedule = MemberLanesSchedule<Like>;
        using Points = PointLink;
        static constexpr std::ptrdiff_t first_step = 1;
        static constexpr std::ptrdiff_t second_step = -1;
        static constexpr bool ragged = false;
        static constexpr std::size_t filled = lanes;

        static constexpr bool alternates = true;

        Weighted<PointLink> start;
        std::size_t links;
        std::size_t parity;

        [[nodiscard]] LEASTBIAS_INLINE Weighted<PointLink> link(std::size_t k) const {
            return {
                {start.one + k, start.other - k}, start.first_scaled + k, start.second_scaled - k};
        }
    };

    template <class From, class To> static LEASTBIAS_INLINE void exchange_lanes(From from, To to) {
        for (std::size_t axis = 0; axis < 3; ++axis) {
            transpose<lanes, lanes>(
                [&](std::size_t k) { return load(coordinates(from(k), axis)); },
                [&](std::size_t k, Vec row) { store(coordinates(to(k), axis), row); });
        }
    }

    void flow_blocks(std::size_t first, std::size_t second) {
        const std::size_t* edges = plan_->block_edges.data();
        const std::size_t last = edges[second + 1] - 1;
        const bool equal_size = plan_->equal_size_blocks(first, second);
        const DiagonalFlows flow(*plan_, equal_size, scaled_[last].value,
                                 scaled_[equal_size ? last - 1 : last].value);
        const std::size_t least = edges[first] + edges[second];
        const std::size_t most = edges[first + 1] - 1 + last;
        for (std::size_t k = 0; least + k <= most; ++k) {
            const std::size_t sum = reverse_ ? most - k : least + k;
            const std::size_t begin = sum > edges[first] + last ? sum - last : edges[first];
            const std::size_t end = first == second ? (sum + 1) / 2 : sum + 1 - edges[second];
            flow(begin, end < edges[first + 1] ? end : edges[first + 1],
                 [&](std::size_t i, std::size_t to) __attribute__((always_inline)) {
                     const std::size_t j = sum - i;
                     return Diagonal{
                         {{&x_[i], &x_[j]}, &scaled_[i], &scaled_[j]}, to - i, (last - j) % 2};
                 });
        }
    }

    const PairPlan* plan_ = nullptr;
    bool reverse_ = false;
    std::vector<Vec3> x_; // by site
    std::vector<Cell> scaled_;
};

} // namespace
} // namespace leastbias::detail
