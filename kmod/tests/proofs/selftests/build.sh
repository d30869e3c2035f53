#!/bin/sh
# Builds the kernel's mm selftests into the current directory, unless that has been done. It runs in
# `btop-tlb lab --toolchain`.
set -eu
tests=$KERNEL_SOURCE/tools/testing/selftests
stamp=$(cat "$KERNEL_BUILD/include/config/kernel.release" "$0" | cksum)
[ "$(cat stamp 2>/dev/null)" != "$stamp" ] || exit 0

# The tests need their own kernel's headers, which are newer than the C library's.
make -s -j"$(nproc)" -C "$KERNEL_SOURCE" O="$PWD/kernel" headers
echo '#define LOCAL_CONFIG_HAVE_LIBURING 1' | tee local_config.h >local_config.h_gen
flags="-O2 -w -mxsave -D_GNU_SOURCE= -U_FORTIFY_SOURCE -I. -I$KERNEL_SOURCE -I$tests -I$tests/mm"
flags="$flags -isystem kernel/usr/include -isystem $KERNEL_SOURCE/tools/include/uapi"
# Some name their temporary files after __FILE__.
flags="$flags -fmacro-prefix-map=$tests/mm/="

# In an emulator these would take hours, so they get less memory, less time and fewer rounds.
sed '/^#define *UFFD_TEST_MEM_SIZE/s/32UL/4UL/' "$tests/mm/uffd-unit-tests.c" >uffd-unit-tests.c
sed '/^#define RUNTIME/s/20/5/; s/2\*RUNTIME/40/' "$tests/mm/migration.c" >migration.c
sed '/int max = /s/10000/500/' "$tests/mm/hugetlb_fault_after_madv.c" >hugetlb_fault_after_madv.c

# Their own Makefile would write into the source tree, and compile the helpers once for each test.
make -sB -j"$(nproc)" -f - VPATH="$tests/mm" CFLAGS="$flags" LDFLAGS=-static <<'END'
TESTS = cow guard-regions gup_longterm hugetlb-madvise hugetlb-mmap hugetlb-mremap \
    hugetlb-read-hwpoison hugetlb-shm hugetlb-soft-offline hugetlb_dio hugetlb_fault_after_madv \
    hugetlb_madv_vs_map khugepaged ksm_functional_tests madv_populate merge migration mkdirty \
    mlock2-tests mremap_dontunmap mremap_test pagemap_ioctl pkey_sighandler_tests protection_keys \
    rmap soft-dirty split_huge_page_test thuge-gen uffd-unit-tests uffd-wp-mremap
LDLIBS = -luring -lnuma -lm
all: $(TESTS)
$(TESTS): vm_util.o hugepage_settings.o
uffd-unit-tests uffd-wp-mremap: uffd-common.o
protection_keys pkey_sighandler_tests: pkey_util.o
END
echo "$stamp" >stamp
