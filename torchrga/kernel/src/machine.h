// Tunes prefetching and non-temporal stores to the processor's caches. No result depends on it.
#pragma once
#include "job.h"
#include "platform.h"

namespace {

const struct {
  Index own = cache_size(2, 1 << 20);
  Index shared = cache_size(3, 32 << 20);
} caches;

// `bytes` is the total that the job reads and writes.
void tune(Job& job, Index bytes) {
  constexpr int kPage = 4096;
  // The processor's own prefetching stops at the end of each page.
  job.ahead = bytes > caches.own ? kPage : 0;
  // A non-temporal store avoids reading the result's memory first. A result that fits the cache is
  // stored normally, so that the next operation finds it there.
  job.streams = bytes > caches.shared;
}

}  // namespace
