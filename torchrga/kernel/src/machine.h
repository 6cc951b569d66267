// What depends on this processor's caches. None of it changes a result.
#pragma once
#include <cstdio>

#include "job.h"

namespace {

struct Caches {
  Index own = 1 << 20;      // of one core: the second level
  Index shared = 32 << 20;  // the last level, as far as one core reaches it
} caches;

// Linux tells the share of one group of cores. sysconf() gives the sum over all of AMD's groups.
void measure_caches() {
  for (int index = 2; index <= 3; index++) {
    char path[64];
    std::snprintf(path, sizeof path, "/sys/devices/system/cpu/cpu0/cache/index%d/size", index);
    std::FILE* file = std::fopen(path, "r");
    if (!file) return;
    long long kibibytes = 0;
    if (std::fscanf(file, "%lldK", &kibibytes) == 1 && kibibytes > 0)
      (index == 2 ? caches.own : caches.shared) = kibibytes << 10;
    std::fclose(file);
  }
}

// For a job that reads and writes `bytes` in all.
void tune(Job& job, Index bytes) {
  constexpr int kPage = 4096;
  // The processor's own prefetching stops at the end of each page.
  job.ahead = bytes > caches.own ? kPage : 0;
  // Writing past the cache saves reading the result's memory first. After a smaller call the
  // result is still there for the next operation.
  job.streams = bytes > caches.shared;
}

}  // namespace
