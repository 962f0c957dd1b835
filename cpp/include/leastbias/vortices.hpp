// Point vortices on the unit sphere, and their first integrals.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

namespace leastbias {

namespace detail {
struct PairPlan;
using Model = PairPlan;
} // namespace detail

// Positions are unit vectors, flattened from (member, vortex, 3), throughout the library.
using Values = std::vector<double>;

// A system with H = Σ_{i<j} ΓᵢΓⱼ G and G = −ln(d² + σ²)/4π + Σ aₗ Pₗ(xᵢ·xⱼ).
// A vortex with Γ = 0 is a passive tracer. Bad arguments throw std::invalid_argument.
class Vortices {
  public:
    // `screening` lists a₁, a₂, ...
    explicit Vortices(const Values& circulations, double core_radius = 0,
                      const Values& screening = {});

    [[nodiscard]] std::size_t size() const;
    [[nodiscard]] std::size_t members(const Values& positions) const;

    // (member). Not finite for a member in which two vortices coincide without a core.
    [[nodiscard]] Values energy(const Values& positions, int threads = 1) const;
    // (member, 3)
    [[nodiscard]] Values momentum(const Values& positions) const;
    // (member, vortex, 3)
    [[nodiscard]] Values velocity(const Values& positions) const;

    // For the library's own use. The two names give the same thing.
    [[nodiscard]] const detail::PairPlan& plan() const { return *plan_; }
    [[nodiscard]] const detail::PairPlan& model() const { return *plan_; }

  private:
    std::shared_ptr<const detail::PairPlan> plan_;
};

} // namespace leastbias
