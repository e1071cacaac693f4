/* The caller works too, and waits only for parts that a helper has begun. So a helper that is slow
 * to wake costs nothing, and neither does one that a fork has left behind. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#include "crew.h"

#define FS_CACHE_LINE 64
#define FS_SPINS 64   /* before a waiting thread offers its core, which another may need */
#define FS_OFFERS 500 /* before a helper sleeps: about a millisecond, longer than a step's gaps */

#define FS_READ(variable) __atomic_load_n(&(variable), __ATOMIC_SEQ_CST)
#define FS_WRITE(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_SEQ_CST)
#define FS_COUNT(variable, step) __atomic_add_fetch(&(variable), step, __ATOMIC_SEQ_CST)

typedef struct {
    fs_crew *crew;
    pthread_t thread;
    void *block, *room; /* the room begins at the block's first cache line */
} fs_helper;

struct fs_crew {
    /* The job. It stands while any of its parts is unfinished. */
    fs_task task;
    void *context;
    int parts, unclaimed, unfinished;

    int asleep, stopping, helpers;
    pid_t process; /* that has the threads */
    pthread_mutex_t lock;
    pthread_cond_t news;
    fs_helper helper[];
};

static void fs_idle(int turn) {
    if (turn % FS_SPINS == FS_SPINS - 1)
        sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

static void fs_run_parts(fs_crew *crew, void *room) {
    for (int left = FS_READ(crew->unclaimed); left > 0; left = FS_READ(crew->unclaimed))
        if (__atomic_compare_exchange_n(&crew->unclaimed, &left, left - 1, 0, __ATOMIC_SEQ_CST,
                                        __ATOMIC_SEQ_CST)) {
            crew->task(crew->context, crew->parts - left, room);
            FS_COUNT(crew->unfinished, -1);
        }
}

FS_INLINE int fs_has_news(fs_crew *crew) {
    return FS_READ(crew->unclaimed) > 0 || FS_READ(crew->stopping);
}

static void fs_await_news(fs_crew *crew) {
    for (int turn = 0; turn < FS_SPINS * FS_OFFERS; turn++) {
        if (fs_has_news(crew))
            return;
        fs_idle(turn);
    }
    pthread_mutex_lock(&crew->lock);
    FS_COUNT(crew->asleep, 1);
    while (!fs_has_news(crew))
        pthread_cond_wait(&crew->news, &crew->lock);
    FS_COUNT(crew->asleep, -1);
    pthread_mutex_unlock(&crew->lock);
}

static void fs_wake(fs_crew *crew) {
    pthread_mutex_lock(&crew->lock);
    pthread_cond_broadcast(&crew->news);
    pthread_mutex_unlock(&crew->lock);
}

static void *fs_help(void *argument) {
    const fs_helper *helper = argument;
    while (!FS_READ(helper->crew->stopping)) {
        fs_run_parts(helper->crew, helper->room);
        fs_await_news(helper->crew);
    }
    return NULL;
}

FS_INTERNAL void fs_share(fs_crew *crew, int parts, fs_task task, void *context) {
    if (!crew || parts < 2) {
        for (int part = 0; part < parts; part++)
            task(context, part, NULL);
        return;
    }
    crew->task = task;
    crew->context = context;
    crew->parts = parts;
    FS_WRITE(crew->unfinished, parts);
    FS_WRITE(crew->unclaimed, parts);
    if (FS_READ(crew->asleep) && crew->process == getpid()) /* a fork may have caught the lock */
        fs_wake(crew);
    fs_run_parts(crew, NULL);
    for (int turn = 0; FS_READ(crew->unfinished) > 0; turn = (turn + 1) % FS_SPINS)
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

static int fs_hire(fs_crew *crew, size_t room) {
    fs_helper *helper = &crew->helper[crew->helpers];
    helper->crew = crew;
    if (!(helper->block = malloc(room + FS_CACHE_LINE)))
        return 0;
    helper->room = (char *)helper->block + -(uintptr_t)helper->block % FS_CACHE_LINE;
    memset(helper->room, 0, room);
    if (fs_launch(helper))
        return ++crew->helpers;
    free(helper->block);
    return 0;
}

FS_INTERNAL fs_crew *fs_crew_start(int helpers, size_t room) {
    fs_crew *crew = calloc(1, sizeof *crew + (size_t)helpers * sizeof(fs_helper));
    if (!crew)
        return NULL;
    crew->process = getpid();
    crew->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    crew->news = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    while (crew->helpers < helpers && fs_hire(crew, room))
        continue;
    if (crew->helpers == helpers)
        return crew;
    fs_crew_stop(crew);
    return NULL;
}

FS_INTERNAL void fs_crew_stop(fs_crew *crew) {
    if (crew->process == getpid()) {
        FS_WRITE(crew->stopping, 1);
        fs_wake(crew);
        for (int k = 0; k < crew->helpers; k++)
            pthread_join(crew->helper[k].thread, NULL);
        pthread_cond_destroy(&crew->news);
        pthread_mutex_destroy(&crew->lock);
    }
    for (int k = 0; k < crew->helpers; k++)
        free(crew->helper[k].block);
    free(crew);
}
