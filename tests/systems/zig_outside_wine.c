/* Stands in for the wheel's zig.exe, which needs a file lock that Wine 8 lacks. It hands its
 * arguments to the same zig for Linux, named by UNIX_ZIG. All paths must be on Wine's drive Z. */
#include <direct.h>
#include <stdlib.h>
#include <string.h>
#include <windows.h>

typedef LONG(WINAPI *spawner)(char *const *arguments, int wait);

static char *for_unix(const wchar_t *text) {
    const int size = WideCharToMultiByte(CP_UTF8, 0, text, -1, NULL, 0, NULL, NULL);
    char *word = malloc((size_t)size);
    WideCharToMultiByte(CP_UTF8, 0, text, -1, word, size, NULL, NULL);
    for (char *at = word; (at = strchr(at, '\\'));)
        *at = '/';
    return strncmp(word, "Z:", 2) ? word : word + 2;
}

int wmain(int count, wchar_t **given) {
    char **words = calloc((size_t)count + 4, sizeof *words);
    words[0] = "/usr/bin/env";
    words[1] = "--chdir";
    words[2] = for_unix(_wgetcwd(NULL, 0));
    words[3] = getenv("UNIX_ZIG");
    for (int k = 1; k < count; k++)
        words[3 + k] = for_unix(given[k]);
    return ((spawner)GetProcAddress(GetModuleHandleA("ntdll"), "__wine_unix_spawnvp"))(words, 1);
}
