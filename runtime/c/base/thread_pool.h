/* Threads that share the work on a large tree. Only the library that Python loads has them. */
#ifndef FS_THREAD_POOL_H
#define FS_THREAD_POOL_H

#include "base.h"

#define FS_LARGE_TREE 1000 /* nodes; on fewer, handing over costs as much as it saves */
#if defined(FS_HOSTED) && FS_NR > 1 && FS_MAX_NODES > FS_LARGE_TREE
#define FS_THREADED 1
#else
#define FS_THREADED 0
#endif

#if FS_THREADED
typedef struct fs_thread_pool fs_thread_pool;

/* One part of a job. `room` is the running thread's own workspace, or NULL in the caller's. */
typedef void (*fs_task)(void *context, int part, void *room);

/* Runs every part once, on any thread, and returns when all have ended. Parts must not depend on
 * each other. Without a pool, the caller runs them all. */
FS_INTERNAL void fs_share(fs_thread_pool *pool, int parts, fs_task task, void *context);

/* Starts this many threads, each with so many bytes of zeros. Returns NULL if it cannot. */
FS_INTERNAL fs_thread_pool *fs_pool_start(int helpers, size_t room);

FS_INTERNAL void fs_pool_stop(fs_thread_pool *pool);
#endif

#endif
