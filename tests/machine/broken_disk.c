// A library to preload, which makes the disk misbehave as the variable BROKEN says.

#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is(const char *fault) { return strcmp(getenv("BROKEN"), fault) == 0; }

// With "first-sync", the first sync of the folder store/log fails, and later ones succeed.
int fsync(int file) {
  static int has_failed;
  struct stat synced, log;
  if (is("first-sync") && !has_failed && fstat(file, &synced) == 0 && stat("store/log", &log) == 0 &&
      synced.st_dev == log.st_dev && synced.st_ino == log.st_ino) {
    has_failed = 1;
    errno = EIO;
    return -1;
  }
  return syscall(SYS_fsync, file);
}

int linkat(int old_folder, const char *old_name, int new_folder, const char *new_name, int flags) {
  if (is("links")) {
    errno = EOPNOTSUPP;
    return -1;
  }
  return syscall(SYS_linkat, old_folder, old_name, new_folder, new_name, flags);
}
