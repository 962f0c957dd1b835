// All that these tests need of a framework.
#pragma once

#include <cstdio>

class Checks {
  public:
    void that(bool holds, const char* what) {
        ++(holds ? passed_ : failed_);
        if (!holds) {
            std::printf("FAILED: %s\n", what);
        }
    }

    template <class Error, class Call> void throws(const char* what, Call call) {
        try {
            call();
            that(false, what);
        } catch (const Error&) {
            that(true, what);
        }
    }

    [[nodiscard]] int finish() const {
        std::printf("%d passed, %d failed\n", passed_, failed_);
        return failed_ == 0 ? 0 : 1;
    }

  private:
    int passed_ = 0;
    int failed_ = 0;
};
