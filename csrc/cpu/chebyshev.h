// Chebyshev's steps: change = momentum * change - scale * excess, and u += gain * change.
// The change is held over the gain, which saves a product.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace ch {

struct ChebyshevStep {
  double momentum, gain;
};

// For a spectrum from `lowest` to 1.
inline std::vector<ChebyshevStep> chebyshev(int steps, double lowest) {
  const double centre = (1 + lowest) / 2, radius = (1 - lowest) / 2;
  std::vector<ChebyshevStep> all(steps, {0, 1 / centre});
  double rho = radius / centre;
  for (int step = 1; step < steps; ++step) {
    const double before = rho;
    rho = 1 / (2 * centre / radius - rho);
    all[step] = {rho * before * all[step - 1].gain / (2 * rho / radius), 2 * rho / radius};
  }
  return all;
}

// The same polynomial as plain steps without momentum, whose gains are the inverses of its roots.
// Each next root is the furthest from those before it (Leja's order), or rounding errors would
// grow.
inline std::vector<double> chebyshev_gains(int steps, double lowest) {
  std::vector<double> roots(steps), distance(steps, 1);
  for (int k = 0; k < steps; ++k) {
    roots[k] = (1 + lowest) / 2 + (1 - lowest) / 2 * std::cos(std::acos(-1.0) * (k + 0.5) / steps);
  }
  for (int k = 0; k < steps; ++k) {
    const auto next = std::max_element(distance.begin() + k, distance.end()) - distance.begin();
    std::swap(roots[k], roots[next]);
    std::swap(distance[k], distance[next]);
    for (int j = k + 1; j < steps; ++j) distance[j] *= std::abs(roots[j] - roots[k]);
    roots[k] = 1 / roots[k];
  }
  return roots;
}

}  // namespace ch
