// What depends on this processor's caches. None of it changes a result.
#pragma once
#include "job.h"
#include "platform.h"

namespace {

const struct {
  Index own = cache_size(2, 1 << 20);
  Index shared = cache_size(3, 32 << 20);
} caches;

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
