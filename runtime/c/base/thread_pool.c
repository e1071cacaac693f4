/* The caller works too, and waits only for parts that a helper has begun. So a helper that is slow
 * to wake costs nothing, and neither does one that a fork has left behind. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#include "thread_pool.h"

#define FS_CACHE_LINE 64
#define FS_SPINS 64   /* before a waiting thread offers its core, which another may need */
#define FS_OFFERS 500 /* before a helper sleeps: about a millisecond, longer than a step's gaps */

#define FS_READ(variable) __atomic_load_n(&(variable), __ATOMIC_SEQ_CST)
#define FS_WRITE(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_SEQ_CST)
#define FS_COUNT(variable, step) __atomic_add_fetch(&(variable), step, __ATOMIC_SEQ_CST)

typedef struct {
    fs_thread_pool *pool;
    pthread_t thread;
    void *block, *room; /* the room begins at the block's first cache line */
} fs_helper;

struct fs_thread_pool {
    /* The job. It stands while any of its parts is unfinished. */
    fs_task task;
    void *context;
    int parts, unclaimed, unfinished;

    int asleep, stopping, helpers;
    pid_t process; /* that has the threads */
    pthread_mutex_t lock;
    pthread_cond_t posted;
    fs_helper helper[];
};

static void fs_idle(int turn) {
    if (turn % FS_SPINS == FS_SPINS - 1)
        sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

static void fs_run_parts(fs_thread_pool *pool, void *room) {
    for (int left = FS_READ(pool->unclaimed); left > 0; left = FS_READ(pool->unclaimed))
        if (__atomic_compare_exchange_n(&pool->unclaimed, &left, left - 1, 0, __ATOMIC_SEQ_CST,
                                        __ATOMIC_SEQ_CST)) {
            pool->task(pool->context, pool->parts - left, room);
            FS_COUNT(pool->unfinished, -1);
        }
}

FS_INLINE int fs_has_news(fs_thread_pool *pool) {
    return FS_READ(pool->unclaimed) > 0 || FS_READ(pool->stopping);
}

static void fs_await_news(fs_thread_pool *pool) {
    for (int turn = 0; turn < FS_SPINS * FS_OFFERS; turn++) {
        if (fs_has_news(pool))
            return;
        fs_idle(turn);
    }
    pthread_mutex_lock(&pool->lock);
    FS_COUNT(pool->asleep, 1);
    while (!fs_has_news(pool))
        pthread_cond_wait(&pool->posted, &pool->lock);
    FS_COUNT(pool->asleep, -1);
    pthread_mutex_unlock(&pool->lock);
}

static void fs_wake(fs_thread_pool *pool) {
    pthread_mutex_lock(&pool->lock);
    pthread_cond_broadcast(&pool->posted);
    pthread_mutex_unlock(&pool->lock);
}

static void *fs_help(void *argument) {
    const fs_helper *helper = argument;
    while (!FS_READ(helper->pool->stopping)) {
        fs_run_parts(helper->pool, helper->room);
        fs_await_news(helper->pool);
    }
    return NULL;
}

FS_INTERNAL void fs_share(fs_thread_pool *pool, int parts, fs_task task, void *context) {
    if (!pool || parts < 2) {
        for (int part = 0; part < parts; part++)
            task(context, part, NULL);
        return;
    }
    pool->task = task;
    pool->context = context;
    pool->parts = parts;
    FS_WRITE(pool->unfinished, parts);
    FS_WRITE(pool->unclaimed, parts);
    if (FS_READ(pool->asleep) && pool->process == getpid()) /* a fork may have caught the lock */
        fs_wake(pool);
    fs_run_parts(pool, NULL);
    for (int turn = 0; FS_READ(pool->unfinished) > 0; turn = (turn + 1) % FS_SPINS)
        fs_idle(turn);
}

static int fs_launch(fs_helper *helper) {
#ifndef _WIN32
    sigset_t all, before;
    sigfillset(&all); /* signals are for the program's own threads */
    pthread_sigmask(SIG_SETMASK, &all, &before);
#endif
    const int error = pthread_create(&helper->thread, NULL, fs_help, helper);
#ifndef _WIN32
    pthread_sigmask(SIG_SETMASK, &before, NULL);
#endif
    return !error;
}

static int fs_hire(fs_thread_pool *pool, size_t room) {
    fs_helper *helper = &pool->helper[pool->helpers];
    helper->pool = pool;
    if (!(helper->block = malloc(room + FS_CACHE_LINE)))
        return 0;
    helper->room = (char *)helper->block + -(uintptr_t)helper->block % FS_CACHE_LINE;
    memset(helper->room, 0, room);
    if (fs_launch(helper))
        return ++pool->helpers;
    free(helper->block);
    return 0;
}

FS_INTERNAL fs_thread_pool *fs_pool_start(int helpers, size_t room) {
    fs_thread_pool *pool = calloc(1, sizeof *pool + (size_t)helpers * sizeof(fs_helper));
    if (!pool)
        return NULL;
    pool->process = getpid();
    pool->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    pool->posted = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    while (pool->helpers < helpers && fs_hire(pool, room))
        continue;
    if (pool->helpers == helpers)
        return pool;
    fs_pool_stop(pool);
    return NULL;
}

FS_INTERNAL void fs_pool_stop(fs_thread_pool *pool) {
    if (pool->process == getpid()) {
        FS_WRITE(pool->stopping, 1);
        fs_wake(pool);
        for (int k = 0; k < pool->helpers; k++)
            pthread_join(pool->helper[k].thread, NULL);
        pthread_cond_destroy(&pool->posted);
        pthread_mutex_destroy(&pool->lock);
    }
    for (int k = 0; k < pool->helpers; k++)
        free(pool->helper[k].block);
    free(pool);
}
