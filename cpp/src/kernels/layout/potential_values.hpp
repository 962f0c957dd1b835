// The potential A and its derivatives, for each batch of a group.
#pragma once

#include <vector>

#include "kernels/simd/simd.hpp"
#include "plan/potential_table.hpp"

namespace leastbias::detail {
namespace {

class PotentialValues {
  public:
    LEASTBIAS_NOINLINE PotentialValues(const PotentialTable& table, std::size_t batches)
        : table_(table), batches_(batches), integrals_(integral_count * batches),
          rows_((1 + integral_count) * batches) {}

    void set(std::size_t batch, Vec energy, const Vec3& j) {
        integral(0, batch) = energy;
        integral(1, batch) = dot(j, j);
        integral(2, batch) = j.x;
        integral(3, batch) = j.y;
        integral(4, batch) = j.z;
    }

    LEASTBIAS_NOINLINE void evaluate(bool values, bool slopes) {
        if (table_.has_custom) {
            table_.call_custom(reinterpret_cast<const double*>(integrals_.data()), batches_ * lanes,
                               slopes, reinterpret_cast<double*>(rows_.data()));
        } else {
            for (std::size_t k = 0; k < (slopes ? rows_.size() : batches_); ++k) {
                rows_[k].value = Vec{};
            }
        }
        if (values) {
            add(table_.value_terms);
        }
        if (slopes) {
            add(table_.slope_terms);
        }
    }

    [[nodiscard]] Vec value(std::size_t batch) const { return row(0, batch); }
    [[nodiscard]] Vec energy_slope(std::size_t batch) const { return row(1, batch); }
    [[nodiscard]] Vec3 momentum(std::size_t batch) const {
        return {integrals_[2 * batches_ + batch].value, integrals_[3 * batches_ + batch].value,
                integrals_[4 * batches_ + batch].value};
    }
    // ∂A/∂J, through both |J|² and the components.
    [[nodiscard]] Vec3 momentum_slope(std::size_t batch) const {
        return madd(row(2, batch) + row(2, batch), momentum(batch),
                    {row(3, batch), row(4, batch), row(5, batch)});
    }

  private:
    Vec& integral(std::size_t k, std::size_t batch) {
        return integrals_[k * batches_ + batch].value;
    }
    [[nodiscard]] Vec row(std::size_t k, std::size_t batch) const {
        return rows_[k * batches_ + batch].value;
    }

    void add(const std::vector<PotentialTable::Term>& terms) {
        for (const auto& term : terms) {
            for (std::size_t batch = 0; batch < batches_; ++batch) {
                Vec product = splat(term.coefficient);
                for (const std::size_t factor : term.factors) {
                    product *= integral(factor, batch);
                }
                rows_[term.row * batches_ + batch].value += product;
            }
        }
    }

    const PotentialTable& table_;
    std::size_t batches_;
    std::vector<Cell> integrals_;
    std::vector<Cell> rows_;
};

// ∇ᵢA = (∂A/∂H) ∇ᵢH + Γᵢ ∂A/∂J, once the batch's gradient and the potential's slopes are known.
template <class Layout> class PotentialGradient {
  public:
    PotentialGradient(const Layout& batch, const PotentialValues& potential, std::size_t index)
        : batch_(batch), energy_slope_(potential.energy_slope(index)),
          momentum_slope_(potential.momentum_slope(index)) {}

    LEASTBIAS_INLINE Vec3 operator()(std::size_t slot) const {
        return madd(energy_slope_, batch_.gradient[slot],
                    batch_.circulation[slot].value * momentum_slope_);
    }

  private:
    const Layout& batch_;
    Vec energy_slope_;
    Vec3 momentum_slope_;
};

} // namespace
} // namespace leastbias::detail
