// One call from XLA: its checked operands, and the loop that spreads its resamples over the cores.
#pragma once

#include <atomic>
#include <cstdlib>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <thread>
#include <type_traits>

#include "threefry.h"
#include "xla/ffi/api/ffi.h"

namespace jboot {

namespace ffi = xla::ffi;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// A matrix with one row for each resample, or a single row that all share.
template <class T>
struct Rows {
  T* data;
  i64 width, stride;
  INLINE T* operator[](i64 resample) const { return data + resample * stride; }
};

// The words in a vector register of this machine. JBOOT_VECTOR_WIDTH lowers it, so that tests reach each version.
inline int vector_width() {
  static const int width = [] {
    const char* setting = std::getenv("JBOOT_VECTOR_WIDTH");
    [[maybe_unused]] const int most = setting ? std::atoi(setting) : 16;
#if defined(__x86_64__)
    if (most >= 16 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw")) return 16;
    if (most >= 8 && __builtin_cpu_supports("avx2")) return 8;
#endif
    return 4;
  }();
  return width;
}

// Stands for the generator's type, so that a generic lambda can be told of it.
template <int Width>
struct Vectors {
  using Random = Generator<Width>;
};

#if defined(__x86_64__)
template <class Work>
__attribute__((target("avx512f,avx512bw"), flatten)) void with_avx512(const Work& work, i64 first, i64 last) {
  work(Vectors<16>(), first, last);
}

template <class Work>
__attribute__((target("avx2"), flatten)) void with_avx2(const Work& work, i64 first, i64 last) {
  work(Vectors<8>(), first, last);
}
#endif

template <class Work>
void with_best_vectors(const Work& work, i64 first, i64 last) {
#if defined(__x86_64__)
  if (vector_width() == 16) return with_avx512(work, first, last);
  if (vector_width() == 8) return with_avx2(work, first, last);
#endif
  work(Vectors<4>(), first, last);
}

class Call {
 public:
  Call(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::AnyBuffer result, ffi::Dictionary settings)
      : pool_(pool), operands_(operands), result_(result), settings_(settings) {
    require(result.dimensions().size() == 2, "the result is not a matrix");
    require(result.dimensions()[1] <= INT32_MAX, "the result is too wide");
  }

  i64 setting(const char* name, i64 least = 0, i64 most = INT32_MAX) const {
    const auto value = settings_.get<i64>(name);
    require(value.has_value() && least <= *value && *value <= most, name);
    return *value;
  }

  ffi::AnyBuffer buffer(size_t number) const {
    const auto found = operands_.get<ffi::AnyBuffer>(number);
    require(found.has_value(), "an operand is missing");
    return *found;
  }

  // A `width` of -1 allows any.
  template <class T>
  Rows<const T> operand(size_t number, i64 width = -1) const {
    const ffi::AnyBuffer given = buffer(number);
    const auto shape = given.dimensions();
    require(holds<T>(given) && shape.size() == 2, "an operand has the wrong type");
    require((shape[0] == 1 || shape[0] == count()) && (width < 0 || shape[1] == width), "an operand's shape is wrong");
    return {static_cast<const T*>(given.untyped_data()), shape[1], shape[0] == 1 ? 0 : shape[1]};
  }

  template <class T>
  Rows<T> result() const {
    require(holds<T>(result_), "the result has the wrong type");
    return {static_cast<T*>(result_.untyped_data()), result_.dimensions()[1], result_.dimensions()[1]};
  }

  // Calls write(result), whichever type of float that has.
  template <class Write>
  void with_floats(Write write) const {
    holds<float>(result_) ? write(result<float>()) : write(result<double>());
  }

  template <class T>
  static bool holds(ffi::AnyBuffer buffer) {
    using Type = ffi::DataType;
    return buffer.element_type() == (std::is_same_v<T, float>    ? Type::F32
                                     : std::is_same_v<T, double> ? Type::F64
                                     : std::is_same_v<T, i32>    ? Type::S32
                                     : std::is_same_v<T, u32>    ? Type::U32
                                                                 : Type::U64);
  }

  // Calls work(vectors, first, last) on ranges that cover the resamples.
  template <class Work>
  void run(const Work& work) {
    const i64 total = count(), worth = std::min(total, i64(result_.element_count()) / kCellsInTask);
    const i64 threads = setting("parallel") ? std::min(worth, pool_.num_threads()) : 1;
    if (threads < 2) return with_best_vectors(work, 0, total);
    // The caller takes tasks too, and waits only for those that have begun, so a busy pool cannot block it.
    // A helper that starts late finds none left, and touches nothing but the counters.
    const i64 tasks = std::min(worth, 8 * threads);
    const auto counters = std::make_shared<Counters>();
    const auto take_tasks = [counters, tasks, total, work = &work] {
      for (i64 task; (task = counters->begun++) < tasks; ++counters->ended) {
        try {
          with_best_vectors(*work, total * task / tasks, total * (task + 1) / tasks);
        } catch (const std::bad_alloc&) {
          counters->failed = true;
        }
      }
    };
    for (i64 helper = 1; helper < threads; ++helper) pool_.Schedule([take_tasks] { take_tasks(); });
    take_tasks();
    while (counters->ended < tasks) std::this_thread::yield();
    if (counters->failed) throw std::bad_alloc();
  }

 private:
  static constexpr i64 kCellsInTask = 32768;  // about as long as it takes to wake a thread

  struct Counters {
    std::atomic<i64> begun{0}, ended{0};
    std::atomic<bool> failed{false};
  };

  i64 count() const { return result_.dimensions()[0]; }

  ffi::ThreadPool pool_;
  ffi::RemainingArgs operands_;
  ffi::AnyBuffer result_;
  ffi::Dictionary settings_;
};

// Runs a law, and turns what it throws into XLA's kind of error.
template <void (*Law)(Call&)>
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::Result<ffi::AnyBuffer> result,
                  ffi::Dictionary settings) {
  try {
    Call call(pool, operands, *result, settings);
    Law(call);
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("A native sampler refused its arguments: ") + error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "A native sampler ran out of memory.");
  }
}

}  // namespace jboot
