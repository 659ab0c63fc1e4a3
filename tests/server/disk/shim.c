// Preloaded into the server, this stands between it and the files under DISK_ROOT.
//
//   DISK_TRACE      a file that gets every write, sync and change of a folder, in their order; see trace.rs
//   DISK_NO_SYNC    if set, syncing a journal does nothing
//   DISK_CONTROL    a folder. While it has a file `read`, `write` or `sync`, those calls fail with EIO. Its file
//                   `capacity` has the size of the disk, past which writes fail with ENOSPC.
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { INODES_MAX = 1 << 16, LISTING_BYTES = 1 << 16, SYNC_MICROS = 300 };

static pthread_mutex_t order = PTHREAD_MUTEX_INITIALIZER;
static const char *root, *control;
static int trace = -1;

__attribute__((constructor)) static void begin(void) {
  root = getenv("DISK_ROOT");
  control = getenv("DISK_CONTROL");
  if (getenv("DISK_TRACE")) trace = open(getenv("DISK_TRACE"), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
}

static int is_under_root(const char *path) { return root && strncmp(path, root, strlen(root)) == 0; }

static int is_ours(int fd, char *path, struct stat *status) {
  char link[32];
  if (!root || fstat(fd, status) != 0 || !(S_ISREG(status->st_mode) || S_ISDIR(status->st_mode))) return 0;
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  ssize_t length = readlink(link, path, PATH_MAX - 1);
  path[length < 0 ? 0 : length] = 0;
  return is_under_root(path);
}

static FILE *open_control(const char *name) {
  char path[PATH_MAX];
  if (!control) return NULL;
  snprintf(path, sizeof path, "%s/%s", control, name);
  return fopen(path, "re");
}

static int fails(const char *call) {
  FILE *file = open_control(call);
  if (!file) return 0;
  fclose(file);
  errno = EIO;
  return 1;
}

static int is_dots(const char *name) { return !strcmp(name, ".") || !strcmp(name, ".."); }

// The bytes used under the folder `fd`, which this function closes.
static long long used_bytes(int fd) {
  long long sum = 0;
  struct stat status;
  DIR *folder = fdopendir(fd);
  if (!folder) return 0;
  for (struct dirent *entry; (entry = readdir(folder));) {
    if (is_dots(entry->d_name) || fstatat(fd, entry->d_name, &status, 0) != 0) continue;
    sum += S_ISDIR(status.st_mode) ? used_bytes(openat(fd, entry->d_name, O_RDONLY | O_CLOEXEC)) : status.st_blocks * 512;
  }
  closedir(folder);
  return sum;
}

// Returns 0 if the disk has no capacity of its own.
static int measure(long long *capacity, long long *available) {
  FILE *file = open_control("capacity");
  if (!file) return 0;
  int is_read = fscanf(file, "%lld", capacity) == 1;
  fclose(file);
  if (!is_read) return 0;
  long long used = used_bytes(open(root, O_RDONLY | O_CLOEXEC));
  *available = used < *capacity ? *capacity - used : 0;
  return 1;
}

static void record(uint64_t kind, uint64_t inode, uint64_t number, const void *bytes, uint64_t length) {
  uint64_t head[] = {kind, inode, number, length};
  struct iovec parts[] = {{head, sizeof head}, {(void *)bytes, length}};
  if (syscall(SYS_writev, trace, parts, 2) != (long)(sizeof head + length)) abort();
}

// Keeps the file open for ever, so that no other gets its inode. Returns whether it is new.
static int pin(int folder, const char *name, ino_t inode) {
  static ino_t pinned[INODES_MAX];
  static int count;
  for (int index = 0; index < count; index++) {
    if (pinned[index] == inode) return 0;
  }
  if (count == INODES_MAX) abort();
  pinned[count++] = inode;
  openat(folder, name, O_PATH | O_CLOEXEC);
  return 1;
}

static void list(const char *path, int is_synced) {
  static char listing[LISTING_BYTES];
  int length = 0;
  struct stat status;
  DIR *folder = opendir(path);
  if (!folder) return;
  for (struct dirent *entry; (entry = readdir(folder));) {
    if (is_dots(entry->d_name) || fstatat(dirfd(folder), entry->d_name, &status, 0) != 0) continue;
    pin(dirfd(folder), entry->d_name, status.st_ino);
    length += snprintf(listing + length, LISTING_BYTES - length, "%ju %d %s\n", (uintmax_t)status.st_ino,
                       S_ISDIR(status.st_mode), entry->d_name);
    if (length >= LISTING_BYTES) abort();
  }
  if (fstat(dirfd(folder), &status) == 0) record('L', status.st_ino, is_synced, listing, length);
  closedir(folder);
}

static void list_parent(char *path) {
  *strrchr(path, '/') = 0;
  list(path, 0);
}

// A negative offset is the file's own position.
static ssize_t put(int fd, const void *bytes, size_t length, off_t offset) {
  char path[PATH_MAX];
  struct stat status;
  long long capacity, available;
  long call = offset < 0 ? SYS_write : SYS_pwrite64;
  if (!is_ours(fd, path, &status)) return syscall(call, fd, bytes, length, offset);
  if (fails("write")) return -1;
  if (measure(&capacity, &available) && available < (long long)length) {
    errno = ENOSPC;
    return -1;
  }
  pthread_mutex_lock(&order);
  ssize_t count = syscall(call, fd, bytes, length, offset);
  if (count > 0 && trace >= 0) {
    if (pin(AT_FDCWD, path, status.st_ino)) list_parent(path);
    record('W', status.st_ino, offset < 0 ? lseek(fd, 0, SEEK_CUR) - count : offset, bytes, count);
  }
  pthread_mutex_unlock(&order);
  return count;
}

ssize_t write(int fd, const void *bytes, size_t length) { return put(fd, bytes, length, -1); }

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) { return put(fd, bytes, length, offset); }

ssize_t writev(int fd, const struct iovec *parts, int count) {
  char path[PATH_MAX];
  struct stat status;
  if (!is_ours(fd, path, &status)) return syscall(SYS_writev, fd, parts, count);
  // A short write is allowed.
  for (; count > 1 && parts->iov_len == 0; count--) parts++;
  return count ? put(fd, parts->iov_base, parts->iov_len, -1) : 0;
}

ssize_t pread64(int fd, void *bytes, size_t length, off64_t offset) {
  char path[PATH_MAX];
  struct stat status;
  return is_ours(fd, path, &status) && fails("read") ? -1 : syscall(SYS_pread64, fd, bytes, length, offset);
}

int fsync(int fd) {
  char path[PATH_MAX];
  struct stat status;
  if (!is_ours(fd, path, &status)) return syscall(SYS_fsync, fd);
  if (fails("sync")) return -1;
  int is_journal = strstr(path, ".jnl") != NULL;
  if (trace < 0 || (is_journal && getenv("DISK_NO_SYNC"))) return 0;
  // Gives a reply that does not wait for its sync the time to overtake it.
  usleep(SYNC_MICROS);
  pthread_mutex_lock(&order);
  if (S_ISDIR(status.st_mode)) {
    list(path, 1);
  } else if (fstat(fd, &status) == 0) {
    if (pin(AT_FDCWD, path, status.st_ino) || !is_journal) list_parent(path);
    record('S', status.st_ino, status.st_size, "", 0);
  }
  pthread_mutex_unlock(&order);
  return 0;
}

int fdatasync(int fd) { return fsync(fd); }

int unlink(const char *path) {
  char copy[PATH_MAX];
  if (trace < 0 || !is_under_root(path)) return unlinkat(AT_FDCWD, path, 0);
  pthread_mutex_lock(&order);
  int outcome = unlinkat(AT_FDCWD, path, 0), error = errno;
  snprintf(copy, sizeof copy, "%s", path);
  list_parent(copy);
  pthread_mutex_unlock(&order);
  errno = error;
  return outcome;
}

int fstatvfs(int fd, struct statvfs *found) {
  long long capacity = 1LL << 40, available = capacity;
  (void)fd;
  measure(&capacity, &available);
  *found = (struct statvfs){.f_frsize = 1, .f_blocks = capacity, .f_bavail = available};
  return 0;
}
