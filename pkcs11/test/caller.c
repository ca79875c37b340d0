/* Uses the module as callers do. internal/frontdoor/agent runs it, against an agent
 * whose tokens are "first" (ML-DSA-65, with a certificate) and "second" (ML-DSA-44).
 * It writes signatures to files for that test to verify, and prints a line where it
 * needs the agent stopped or started. */
#include <assert.h>
#include <dlfcn.h>
#include <p11-kit/pkcs11.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ML_DSA = 0x1d, SIZE = 3309 };
typedef struct { CK_ULONG hedge; const char *context; CK_ULONG length; } context_parameter;

static CK_FUNCTION_LIST *p;
static CK_MECHANISM plain = {ML_DSA, NULL, 0};

#define EXPECT(want, call) do { \
	CK_RV got = (call); \
	if (got != (want)) fprintf(stderr, "line %d: %s gave %#lx\n", __LINE__, #call, got), abort(); \
} while (0)
#define OK(call) EXPECT(CKR_OK, call)
#define TEXT(literal) (CK_BYTE *)(literal), strlen(literal)

static CK_SESSION_HANDLE open_session(CK_SLOT_ID slot) {
	CK_SESSION_HANDLE s;
	OK(p->C_OpenSession(slot, CKF_SERIAL_SESSION, NULL, NULL, &s));
	return s;
}

static CK_OBJECT_HANDLE find(CK_SESSION_HANDLE s, CK_OBJECT_CLASS class) {
	CK_OBJECT_HANDLE objects[3] = {0};
	CK_ULONG count;
	OK(p->C_FindObjectsInit(s, &(CK_ATTRIBUTE){CKA_CLASS, &class, sizeof class}, 1));
	OK(p->C_FindObjects(s, objects, 3, &count));
	OK(p->C_FindObjectsFinal(s));
	assert(count <= 1);
	return objects[0];
}

/* sign also has the agent verify what it returns. */
static CK_RV sign(CK_SESSION_HANDLE s, const char *message) {
	CK_BYTE signature[SIZE];
	CK_ULONG size = sizeof signature;
	OK(p->C_SignInit(s, &plain, find(s, CKO_PRIVATE_KEY)));
	CK_RV rv = p->C_Sign(s, TEXT(message), signature, &size);
	if (rv == CKR_OK) {
		OK(p->C_VerifyInit(s, &plain, find(s, CKO_PUBLIC_KEY)));
		OK(p->C_Verify(s, TEXT(message), signature, size));
	}
	return rv;
}

static void save(const char *name, const void *data, size_t size) {
	FILE *f = fopen(name, "wb");
	assert(f && fwrite(data, 1, size, f) == size && fclose(f) == 0);
}

static void ask(const char *what) {
	assert(puts(what) >= 0 && fflush(stdout) == 0 && getchar() == '\n');
}

static void tokens_and_objects(void) {
	CK_SLOT_ID slots[2];
	CK_ULONG count = 1, number;
	EXPECT(CKR_BUFFER_TOO_SMALL, p->C_GetSlotList(CK_TRUE, slots, &count));
	OK(p->C_GetSlotList(CK_TRUE, slots, &count));
	CK_TOKEN_INFO token;
	OK(p->C_GetTokenInfo(slots[1], &token));
	assert(count == 2 && !memcmp(token.label, "second  ", 8) && !(token.flags & CKF_LOGIN_REQUIRED) && token.utcTime[15] == ' ');
	EXPECT(CKR_SLOT_ID_INVALID, p->C_GetTokenInfo(2, &token));

	CK_SESSION_HANDLE s = open_session(0), other = open_session(1);
	assert(find(s, CKO_CERTIFICATE) && !find(other, CKO_CERTIFICATE));
	CK_BYTE value[2000];
	CK_ATTRIBUTE wanted[] = {{CKA_VALUE, value, sizeof value}, {0x61d, &number, sizeof number}, {CKA_LABEL, NULL, 0}};
	OK(p->C_GetAttributeValue(s, find(s, CKO_PUBLIC_KEY), wanted, 3));
	assert(number == 2 && wanted[2].ulValueLen == 5);
	save("public", value, wanted[0].ulValueLen);
	EXPECT(CKR_ATTRIBUTE_SENSITIVE, p->C_GetAttributeValue(s, find(s, CKO_PRIVATE_KEY), wanted, 2));
	assert(wanted[0].ulValueLen == CK_UNAVAILABLE_INFORMATION && wanted[1].ulValueLen == sizeof number);
	EXPECT(CKR_BUFFER_TOO_SMALL, p->C_GetAttributeValue(s, find(s, CKO_PUBLIC_KEY), &(CK_ATTRIBUTE){CKA_VALUE, value, 1951}, 1));
	EXPECT(CKR_ATTRIBUTE_TYPE_INVALID, p->C_GetAttributeValue(s, find(s, CKO_PUBLIC_KEY), &(CK_ATTRIBUTE){CKA_MODULUS, NULL, 0}, 1));
	EXPECT(CKR_OBJECT_HANDLE_INVALID, p->C_GetAttributeValue(other, find(s, CKO_PUBLIC_KEY), wanted, 1));

	CK_SESSION_INFO info;
	OK(p->C_Login(s, CKU_USER, TEXT("anything")));
	OK(p->C_GetSessionInfo(s, &info));
	assert(info.state == CKS_RO_USER_FUNCTIONS);
	OK(sign(s, "logged in"));
	OK(p->C_Logout(s));
	EXPECT(CKR_FUNCTION_NOT_SUPPORTED, p->C_GenerateRandom(s, value, 8));
	EXPECT(CKR_FUNCTION_NOT_SUPPORTED, p->C_DigestFinal(s, value, &count));
	EXPECT(CKR_FUNCTION_NOT_SUPPORTED, p->C_WaitForSlotEvent(0, slots, NULL));
	EXPECT(CKR_FUNCTION_NOT_PARALLEL, p->C_CancelFunction(s));
	OK(sign(other, "by the second key"));
	OK(p->C_CloseAllSessions(1));
	EXPECT(CKR_SESSION_HANDLE_INVALID, p->C_GetSessionInfo(other, &info));
}

static void signing(void) {
	CK_SESSION_HANDLE s = open_session(0);
	CK_OBJECT_HANDLE key = find(s, CKO_PRIVATE_KEY);
	CK_BYTE signature[SIZE];
	CK_ULONG size = 0;
	EXPECT(CKR_OPERATION_NOT_INITIALIZED, p->C_Sign(s, TEXT("m"), NULL, &size));
	EXPECT(CKR_MECHANISM_INVALID, p->C_SignInit(s, &(CK_MECHANISM){CKM_ECDSA, NULL, 0}, key));
	EXPECT(CKR_KEY_FUNCTION_NOT_PERMITTED, p->C_SignInit(s, &plain, find(s, CKO_PUBLIC_KEY)));
	context_parameter bad[] = {{2, NULL, 0}, {0, NULL, 1}, {0, (char *)signature, 256}}, good = {1, "firmware", 8};
	for (int i = 0; i < 3; i++)
		EXPECT(CKR_MECHANISM_PARAM_INVALID, p->C_SignInit(s, &(CK_MECHANISM){ML_DSA, &bad[i], sizeof good}, key));

	OK(p->C_SignInit(s, &(CK_MECHANISM){ML_DSA, &good, sizeof good}, key));
	EXPECT(CKR_OPERATION_ACTIVE, p->C_SignInit(s, &plain, key));
	OK(p->C_Sign(s, TEXT("one part"), NULL, &size));
	assert(size-- == SIZE);
	EXPECT(CKR_BUFFER_TOO_SMALL, p->C_Sign(s, TEXT("one part"), signature, &size));
	OK(p->C_Sign(s, TEXT("one part"), signature, &size));
	save("one-part", signature, size);
	OK(p->C_VerifyInit(s, &plain, find(s, CKO_PUBLIC_KEY)));
	EXPECT(CKR_SIGNATURE_INVALID, p->C_Verify(s, TEXT("one part"), signature, size));

	static CK_BYTE zeros[1 << 20];
	OK(p->C_SignInit(s, &plain, key));
	OK(p->C_SignUpdate(s, TEXT("many ")));
	OK(p->C_SignUpdate(s, NULL, 0));
	OK(p->C_SignUpdate(s, zeros, sizeof zeros));
	OK(p->C_SignFinal(s, NULL, &size));
	OK(p->C_SignFinal(s, signature, &size));
	save("many-parts", signature, size);

	OK(sign(s, ""));
	EXPECT(CKR_FUNCTION_REJECTED, sign(s, "refuse"));
	EXPECT(CKR_DEVICE_ERROR, sign(s, "alone"));
}

static void *sign_often(void *unused) {
	for (int i = 0; i < 5; i++) {
		CK_SESSION_HANDLE s = open_session((CK_SLOT_ID)i % 2);
		OK(sign(s, "from a thread"));
		OK(p->C_CloseSession(s));
	}
	return unused;
}

static void *stall(void *session) {
	EXPECT(CKR_SESSION_CLOSED, sign(*(CK_SESSION_HANDLE *)session, "stall"));
	return NULL;
}

static void threads_and_forks(void) {
	pthread_t threads[8], stalled;
	CK_SESSION_HANDLE waiting = open_session(0), s = open_session(0);
	pthread_create(&stalled, NULL, stall, &waiting);
	ask("await the stall");
	for (int i = 0; i < 8; i++)
		pthread_create(&threads[i], NULL, sign_often, NULL);
	for (int i = 0; i < 8; i++)
		pthread_join(threads[i], NULL);

	OK(p->C_SignInit(s, &plain, find(s, CKO_PRIVATE_KEY)));
	OK(p->C_SignUpdate(s, TEXT("across ")));
	int status;
	if (fork() == 0) {
		EXPECT(CKR_OPERATION_NOT_INITIALIZED, p->C_SignUpdate(s, TEXT("the child's")));
		OK(sign(waiting, "in an inherited session"));
		OK(p->C_Initialize(NULL));
		OK(sign(open_session(0), "after starting again"));
		OK(p->C_Finalize(NULL));
		_exit(0);
	}
	assert(wait(&status) > 0 && status == 0);
	CK_BYTE signature[SIZE];
	CK_ULONG size = sizeof signature;
	OK(p->C_SignUpdate(s, TEXT("a fork")));
	OK(p->C_SignFinal(s, signature, &size));
	save("across-a-fork", signature, size);

	OK(p->C_CloseSession(waiting));
	pthread_join(stalled, NULL);
}

static void restarts(void) {
	CK_SESSION_HANDLE s = open_session(0);
	ask("stop");
	EXPECT(CKR_DEVICE_REMOVED, sign(s, "with no agent"));
	ask("start with the keys swapped");
	OK(sign(s, "by the same key as before"));
	ask("start with no time");
	EXPECT(CKR_FUNCTION_CANCELED, sign(s, "stall"));
	ask("start with another first key");
	EXPECT(CKR_KEY_HANDLE_INVALID, sign(s, "by no other key"));
}

int main(int argc, char **argv) {
	assert(argc == 2);
	CK_C_GetFunctionList get = (CK_C_GetFunctionList)dlsym(dlopen(argv[1], RTLD_NOW), "C_GetFunctionList");
	OK(get(&p));
	CK_ULONG count;
	EXPECT(CKR_CRYPTOKI_NOT_INITIALIZED, p->C_GetSlotList(CK_TRUE, NULL, &count));
	OK(p->C_Initialize(&(CK_C_INITIALIZE_ARGS){.flags = CKF_OS_LOCKING_OK}));
	EXPECT(CKR_CRYPTOKI_ALREADY_INITIALIZED, p->C_Initialize(NULL));
	EXPECT(CKR_FUNCTION_FAILED, p->C_GetSlotList(CK_TRUE, NULL, &count));
	ask("start");
	tokens_and_objects();
	signing();
	threads_and_forks();
	restarts();
	OK(p->C_Finalize(NULL));
	return 0;
}
