// Times the sweeps of one layout for schedule_search.py, which compiles it for each schedule.
// It prints the nanoseconds of a pair flow, and a checksum that any valid schedule leaves alone.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>

#include "kernels/layout/member_lanes.hpp"
#include "kernels/layout/vortex_lanes.hpp"

namespace leastbias::detail {
namespace {

enum class Table : std::uint8_t { PairLanes, MemberLanes, Small };

#ifndef LEASTBIAS_TABLE
#define LEASTBIAS_TABLE Small
#endif

// Points on a spiral of the golden angle, which keeps them apart.
Values spiral(std::size_t members, std::size_t vortices) {
    Values positions;
    for (std::size_t k = 0; k < members * vortices; ++k) {
        const double z =
            1 - (2 * static_cast<double>(k % vortices) + 1) / static_cast<double>(vortices);
        const double angle = pi * (3 - std::sqrt(5.0)) * static_cast<double>(k);
        const double radius = std::sqrt(1 - z * z);
        positions.insert(positions.end(), {radius * std::cos(angle), radius * std::sin(angle), z});
    }
    return positions;
}

template <Table Chosen> void time_sweeps() {
    constexpr bool small = Chosen == Table::Small;
    constexpr std::size_t vortices = small ? 8 : 288;
    constexpr std::size_t members =
        Chosen == Table::PairLanes ? 1 : lanes * (small ? batches_in_step : 1);
    constexpr std::size_t flows = members * vortices * (vortices - 1);
    constexpr std::size_t steps = 1 + 1'000'000 / flows;
    Values circulations;
    for (std::size_t k = 0; k < vortices; ++k) {
        circulations.push_back(k % 2 == 0 ? 0.2 : -0.2);
    }
    const PairPlan plan(circulations, 0, {});
    using Layout = std::conditional_t<small, MemberLanes, VortexLanes>;
    auto group = load_group<Layout>(plan, spiral(members, vortices).data(), {0, members}, 0);
    typename Layout::Sweep sweep(group, 1);
    double best = INFINITY;
    for (int round = 0; round < 200; ++round) {
        const auto began = std::chrono::steady_clock::now();
        for (std::size_t step = 0; step < steps; ++step) {
            sweep(0.001, false);
            sweep(0.001, true);
        }
        const std::chrono::duration<double, std::nano> taken =
            std::chrono::steady_clock::now() - began;
        best = std::min(best, taken.count());
    }
    double checksum = 0;
    for (const Vec3& x : group[0].x) {
        checksum += x.x[0] + 2 * x.y[0] + 3 * x.z[0];
    }
    std::printf("%.4f %a\n", best / static_cast<double>(steps * flows), checksum);
}

} // namespace
} // namespace leastbias::detail

int main() {
    using leastbias::detail::Table;
    leastbias::detail::time_sweeps<Table::LEASTBIAS_TABLE>();
}
