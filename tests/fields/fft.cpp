#include <complex>
#include <mlsgd/linalg/fft.hpp>
#include <random>

#include "support/catch.hpp"

using namespace mlsgd;

TEST_CASE("the FFT agrees with the direct sum") {
  std::mt19937 bits(1);
  const auto uniform = [&] { return static_cast<float>(bits()) * 0x1p-31F - 1; };
  for (const Index size : {2, 4, 6, 8, 10, 18, 32, 50, 120, 512, 720, 4096}) {
    const detail::LaneFft fft(size);
    std::vector<std::complex<double>> x;
    std::vector<detail::ComplexLanes> data(size);
    for (Index k = 0; k < size; ++k) {
      detail::ComplexLanes& point = data[fft.slot(k)];
      const float re = uniform();
      const float im = uniform();
      point.re[1] = re;
      point.im[1] = im;
      x.emplace_back(re, im);
    }
    fft.transform(data.data());
    double error = 0;
    for (Index j = 0; j < size; j += 1 + size / 100) {
      std::complex<double> sum = 0;
      for (Index k = 0; k < size; ++k) {
        sum += x[k] * std::polar(1.0, 2 * std::numbers::pi * double(j * k) / double(size));
      }
      error = std::max(error, std::abs(sum - std::complex<double>(data[j].re[1], data[j].im[1])));
    }
    CAPTURE(size);
    CHECK(error < 1e-6 * std::sqrt(size));
  }
  CHECK(detail::next_fft_size(1) == 1);
  CHECK(detail::next_fft_size(97) == 100);
  CHECK_THROWS_AS(detail::LaneFft(14), InvalidInput);
}
