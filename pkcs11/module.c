/* libquorate-pkcs11.so: the tokens of `quorate agent`, through PKCS #11 2.40 with
 * the ML-DSA of 3.2. It holds no secret and starts no thread. See docs/pkcs11.md.
 *
 * One lock guards all state. A session lets go of it while it talks to the agent,
 * on a connection that lasts for one operation. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "agent.h"

enum { MAX_SESSIONS = 1024, MAX_CONTEXT = 255, MAX_PIECE = 1 << 30, CKA_CLASS = 0 };

typedef struct {
	CK_ULONG handle; /* 0 if it is closed */
	CK_ULONG slot, flags;

	bool finding;
	CK_ULONG found[3], found_count;

	/* The operation under way, if call_size is not 0, and the call that begins it. */
	CK_BYTE call[5 + MAX_LABEL + ID_SIZE + MAX_CONTEXT];
	size_t call_size;
	CK_ULONG signature_size;
	bool multipart;
	bool connected; /* fd is open */
	bool busy;      /* a thread is using fd, without the lock */
	int fd;
} session;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static bool initialized, inherited;
static catalog tokens;
static bool logged_in[MAX_TOKENS];
static session sessions[MAX_SESSIONS];
static CK_ULONG last_handle;

/* Each function begins with one of the ENTER macros, and has the lock until it returns. */
static void unlock(const int *unused) { (void)unused, pthread_mutex_unlock(&lock); }
#define LOCK __attribute__((cleanup(unlock), unused)) const int locked = pthread_mutex_lock(&lock)
#define REQUIRE(condition, rv) do { if (!(condition)) return rv; } while (0)
#define ENTER LOCK; REQUIRE(initialized, CKR_CRYPTOKI_NOT_INITIALIZED)
#define ENTER_SLOT ENTER; REQUIRE(load_tokens() && slot < tokens.tokens, CKR_SLOT_ID_INVALID)
#define ENTER_SESSION ENTER; session *s = session_of(handle); REQUIRE(s, CKR_SESSION_HANDLE_INVALID)

static session *session_of(CK_ULONG handle) {
	session *s = &sessions[handle % MAX_SESSIONS];
	return handle && s->handle == handle ? s : NULL;
}

static void end_operation(session *s) {
	if (s->connected)
		close(s->fd);
	s->call_size = 0;
	s->connected = s->busy = s->multipart = false;
}

static void close_session(session *s) {
	s->handle = 0;
	if (s->busy)
		shutdown(s->fd, SHUT_RDWR); /* its thread ends the operation */
	else
		end_operation(s);
}

static CK_ULONG count_sessions(CK_ULONG slot, CK_ULONG flag) {
	CK_ULONG count = 0;
	for (session *s = sessions; s < sessions + MAX_SESSIONS; s++)
		count += s->handle && s->slot == slot && s->flags & flag;
	return count;
}

/* Forks. A child may call C_Initialize again, as the standard asks, or just go on. */

static void before_fork(void) { pthread_mutex_lock(&lock); }
static void in_parent(void) { pthread_mutex_unlock(&lock); }

static void in_child(void) {
	for (session *s = sessions; s < sessions + MAX_SESSIONS; s++)
		if (s->connected) /* the connection is the parent's */
			end_operation(s);
	inherited = true;
	pthread_mutex_unlock(&lock);
}

__attribute__((constructor)) static void watch_forks(void) { pthread_atfork(before_fork, in_parent, in_child); }

/* The library, slots and tokens. */

static void reset(void) {
	for (session *s = sessions; s < sessions + MAX_SESSIONS; s++)
		if (s->handle)
			close_session(s);
	memset(logged_in, 0, sizeof logged_in);
	catalog_free(&tokens);
	initialized = inherited = false;
}

static CK_RV C_Initialize(CK_C_INITIALIZE_ARGS *args) {
	LOCK;
	if (args) {
		int given = 0;
		for (int i = 0; i < 4; i++)
			given += args->mutex_functions[i] != NULL;
		REQUIRE(!args->reserved && given % 4 == 0, CKR_ARGUMENTS_BAD);
		REQUIRE(!given || args->flags & CKF_OS_LOCKING_OK, CKR_CANT_LOCK);
	}
	REQUIRE(!initialized || inherited, CKR_CRYPTOKI_ALREADY_INITIALIZED);
	reset();
	initialized = true;
	return CKR_OK;
}

static CK_RV C_Finalize(void *reserved) {
	ENTER;
	REQUIRE(!reserved, CKR_ARGUMENTS_BAD);
	reset();
	return CKR_OK;
}

/* load_tokens asks the agent, until it has answered once. */
static bool load_tokens(void) {
	if (tokens.attributes)
		return true;
	bytes list;
	int fd = agent_socket();
	bool loaded = fd >= 0 && agent_connect(fd) && agent_send(fd, (CK_BYTE[]){WIRE_VERSION, OP_LIST}, 2) &&
	              agent_reply(fd, MAX_LIST, &list) == CKR_OK && catalog_parse(&tokens, list);
	if (fd >= 0)
		close(fd);
	static bool said; /* no code can say this, and there is no agent to log it */
	if (!loaded && !said)
		fputs("libquorate-pkcs11: no agent answers at $QUORATE_AGENT; start `quorate agent`, and set that to its socket\n", stderr);
	said = !loaded;
	return loaded;
}

static void pad(char *field, size_t size, const void *text, size_t length) {
	memset(field, ' ', size);
	memcpy(field, text, length);
}
#define PAD(field, literal) pad(field, sizeof field, literal, sizeof literal - 1)

/* room follows the standard's convention for output, in section 5.2. */
static CK_RV room(const void *out, CK_ULONG *size, CK_ULONG needed) {
	CK_RV rv = out && *size < needed ? CKR_BUFFER_TOO_SMALL : CKR_OK;
	*size = needed;
	return rv;
}

static const attribute *key_attribute(CK_ULONG slot, CK_ULONG type) { return catalog_find(&tokens, 4 * slot + CKO_PRIVATE_KEY, type); }

static CK_RV C_GetInfo(CK_INFO *info) {
	ENTER;
	REQUIRE(info, CKR_ARGUMENTS_BAD);
	*info = (CK_INFO){.cryptoki = {2, 40}, .library = {WIRE_VERSION, 0}};
	PAD(info->manufacturer, "Quorate");
	PAD(info->description, "Threshold ML-DSA");
	return CKR_OK;
}

static CK_RV C_GetSlotList(CK_BYTE only_with_token, CK_ULONG *slots, CK_ULONG *count) {
	ENTER;
	(void)only_with_token;
	REQUIRE(count, CKR_ARGUMENTS_BAD);
	REQUIRE(load_tokens(), CKR_FUNCTION_FAILED);
	CK_RV rv = room(slots, count, tokens.tokens);
	for (CK_ULONG slot = 0; slots && rv == CKR_OK && slot < tokens.tokens; slot++)
		slots[slot] = slot;
	return rv;
}

static CK_RV C_GetSlotInfo(CK_ULONG slot, CK_SLOT_INFO *info) {
	ENTER_SLOT;
	REQUIRE(info, CKR_ARGUMENTS_BAD);
	*info = (CK_SLOT_INFO){.flags = CKF_TOKEN_PRESENT};
	PAD(info->description, "Quorate agent");
	PAD(info->manufacturer, "Quorate");
	return CKR_OK;
}

static CK_RV C_GetTokenInfo(CK_ULONG slot, CK_TOKEN_INFO *info) {
	ENTER_SLOT;
	REQUIRE(info, CKR_ARGUMENTS_BAD);
	*info = (CK_TOKEN_INFO){
		.flags = CKF_TOKEN_INITIALIZED | CKF_USER_PIN_INITIALIZED, .longest_pin = 255,
		.most_sessions = MAX_SESSIONS, .sessions = count_sessions(slot, CKF_SERIAL_SESSION),
		.most_rw_sessions = MAX_SESSIONS, .rw_sessions = count_sessions(slot, CKF_RW_SESSION),
	};
	for (int i = 0; i < 4; i++)
		info->memory[i] = CK_UNAVAILABLE_INFORMATION;
	const attribute *label = key_attribute(slot, CKA_LABEL);
	pad(info->label, sizeof info->label, label->value, label->length);
	const CK_BYTE *id = key_attribute(slot, CKA_ID)->value;
	for (size_t i = 0; i < sizeof info->serial; i++)
		info->serial[i] = "0123456789abcdef"[id[i / 2] >> (i % 2 ? 0 : 4) & 15];
	PAD(info->manufacturer, "Quorate");
	PAD(info->model, "agent");
	PAD(info->time, "");
	return CKR_OK;
}

static CK_RV C_GetMechanismList(CK_ULONG slot, CK_ULONG *mechanisms, CK_ULONG *count) {
	ENTER_SLOT;
	REQUIRE(count, CKR_ARGUMENTS_BAD);
	CK_RV rv = room(mechanisms, count, 1);
	if (mechanisms && rv == CKR_OK)
		*mechanisms = CKM_ML_DSA;
	return rv;
}

static CK_RV C_GetMechanismInfo(CK_ULONG slot, CK_ULONG mechanism, CK_MECHANISM_INFO *info) {
	ENTER_SLOT;
	REQUIRE(info, CKR_ARGUMENTS_BAD);
	REQUIRE(mechanism == CKM_ML_DSA, CKR_MECHANISM_INVALID);
	*info = (CK_MECHANISM_INFO){1312, 2592, CKF_SIGN | CKF_VERIFY}; /* public keys, in bytes */
	return CKR_OK;
}

/* Sessions. */

static CK_RV C_OpenSession(CK_ULONG slot, CK_ULONG flags, void *application, CK_FUNCTION notify, CK_ULONG *handle) {
	ENTER_SLOT;
	(void)application, (void)notify;
	REQUIRE(handle, CKR_ARGUMENTS_BAD);
	REQUIRE(flags & CKF_SERIAL_SESSION, CKR_SESSION_PARALLEL_NOT_SUPPORTED);
	for (int tries = 0; tries < MAX_SESSIONS; tries++) {
		session *s = &sessions[++last_handle % MAX_SESSIONS];
		if (!s->handle && !s->busy) {
			*s = (session){.handle = *handle = last_handle, .slot = slot, .flags = flags};
			return CKR_OK;
		}
	}
	return CKR_SESSION_COUNT;
}

static CK_RV C_CloseSession(CK_ULONG handle) {
	ENTER_SESSION;
	close_session(s);
	logged_in[s->slot] &= count_sessions(s->slot, CKF_SERIAL_SESSION) > 0;
	return CKR_OK;
}

static CK_RV C_CloseAllSessions(CK_ULONG slot) {
	ENTER_SLOT;
	for (session *s = sessions; s < sessions + MAX_SESSIONS; s++)
		if (s->handle && s->slot == slot)
			close_session(s);
	logged_in[slot] = false;
	return CKR_OK;
}

static CK_RV C_GetSessionInfo(CK_ULONG handle, CK_SESSION_INFO *info) {
	ENTER_SESSION;
	REQUIRE(info, CKR_ARGUMENTS_BAD);
	CK_ULONG state = s->flags & CKF_RW_SESSION ? CKS_RW_PUBLIC_SESSION : CKS_RO_PUBLIC_SESSION;
	*info = (CK_SESSION_INFO){s->slot, state + logged_in[s->slot], s->flags, 0}; /* each user state follows its public one */
	return CKR_OK;
}

/* The socket's permissions are the guard, so any PIN will do, and it changes nothing. */
static CK_RV C_Login(CK_ULONG handle, CK_ULONG user, CK_BYTE *pin, CK_ULONG length) {
	ENTER_SESSION;
	(void)pin, (void)length;
	REQUIRE(user != CKU_CONTEXT_SPECIFIC, CKR_OK);
	REQUIRE(user == CKU_USER, CKR_USER_TYPE_INVALID);
	REQUIRE(!logged_in[s->slot], CKR_USER_ALREADY_LOGGED_IN);
	logged_in[s->slot] = true;
	return CKR_OK;
}

static CK_RV C_Logout(CK_ULONG handle) {
	ENTER_SESSION;
	REQUIRE(logged_in[s->slot], CKR_USER_NOT_LOGGED_IN);
	logged_in[s->slot] = false;
	return CKR_OK;
}

/* Objects. */

static bool holds(const session *s, CK_ULONG object) { return object / 4 == s->slot && catalog_find(&tokens, object, CKA_CLASS); }

static CK_RV C_GetAttributeValue(CK_ULONG handle, CK_ULONG object, CK_ATTRIBUTE *wanted, CK_ULONG count) {
	ENTER_SESSION;
	REQUIRE(wanted || !count, CKR_ARGUMENTS_BAD);
	REQUIRE(holds(s, object), CKR_OBJECT_HANDLE_INVALID);
	CK_RV result = CKR_OK;
	for (CK_ULONG i = 0; i < count; i++) {
		CK_ATTRIBUTE *w = &wanted[i];
		const attribute *a = catalog_find(&tokens, object, w->type);
		CK_RV rv = !a ? CKR_ATTRIBUTE_TYPE_INVALID : !a->value ? CKR_ATTRIBUTE_SENSITIVE : room(w->value, &w->length, a->length);
		if (rv != CKR_OK)
			result = rv, w->length = CK_UNAVAILABLE_INFORMATION;
		else if (w->value)
			memcpy(w->value, a->value, a->length);
	}
	return result;
}

static bool matches(CK_ULONG object, const CK_ATTRIBUTE *w) {
	const attribute *a = catalog_find(&tokens, object, w->type);
	return a && a->value && a->length == w->length && (!a->length || (w->value && !memcmp(a->value, w->value, a->length)));
}

static CK_RV C_FindObjectsInit(CK_ULONG handle, CK_ATTRIBUTE *wanted, CK_ULONG count) {
	ENTER_SESSION;
	REQUIRE(wanted || !count, CKR_ARGUMENTS_BAD);
	REQUIRE(!s->finding, CKR_OPERATION_ACTIVE);
	s->finding = true;
	s->found_count = 0;
	for (CK_ULONG object = 4 * s->slot + 1; object % 4; object++) {
		CK_ULONG i = 0;
		while (i < count && matches(object, &wanted[i]))
			i++;
		if (i == count && holds(s, object))
			s->found[s->found_count++] = object;
	}
	return CKR_OK;
}

static CK_RV C_FindObjects(CK_ULONG handle, CK_ULONG *objects, CK_ULONG most, CK_ULONG *count) {
	ENTER_SESSION;
	REQUIRE(count && (objects || !most), CKR_ARGUMENTS_BAD);
	REQUIRE(s->finding, CKR_OPERATION_NOT_INITIALIZED);
	for (*count = 0; *count < most && s->found_count; ++*count)
		objects[*count] = s->found[--s->found_count];
	return CKR_OK;
}

static CK_RV C_FindObjectsFinal(CK_ULONG handle) {
	ENTER_SESSION;
	REQUIRE(s->finding, CKR_OPERATION_NOT_INITIALIZED);
	s->finding = false;
	return CKR_OK;
}

/* Signing and verifying. */

static void append_short(session *s, const void *value, CK_ULONG length) {
	s->call[s->call_size++] = (CK_BYTE)length;
	if (length)
		memcpy(s->call + s->call_size, value, length);
	s->call_size += length;
}

static CK_RV begin(CK_BYTE op, CK_ULONG handle, CK_MECHANISM *mechanism, CK_ULONG key) {
	ENTER_SESSION;
	REQUIRE(!s->busy, CKR_OPERATION_ACTIVE);
	if (!mechanism) { /* version 3's way to give up */
		end_operation(s);
		return CKR_OK;
	}
	REQUIRE(!s->call_size, CKR_OPERATION_ACTIVE);
	REQUIRE(mechanism->type == CKM_ML_DSA, CKR_MECHANISM_INVALID);
	REQUIRE(holds(s, key), CKR_KEY_HANDLE_INVALID);
	REQUIRE(key % 4 == (op == OP_SIGN ? CKO_PRIVATE_KEY : CKO_PUBLIC_KEY), CKR_KEY_FUNCTION_NOT_PERMITTED);
	CK_SIGN_ADDITIONAL_CONTEXT p = {0};
	if (mechanism->length) {
		REQUIRE(mechanism->parameter && mechanism->length == sizeof p, CKR_MECHANISM_PARAM_INVALID);
		memcpy(&p, mechanism->parameter, sizeof p);
	}
	REQUIRE(p.length <= MAX_CONTEXT && (p.context || !p.length), CKR_MECHANISM_PARAM_INVALID);
	REQUIRE(op == OP_VERIFY || p.hedge <= CKH_HEDGE_REQUIRED, CKR_MECHANISM_PARAM_INVALID); /* no nonce is deterministic */

	const attribute *label = key_attribute(s->slot, CKA_LABEL);
	s->call[s->call_size++] = WIRE_VERSION;
	s->call[s->call_size++] = op;
	append_short(s, label->value, label->length);
	append_short(s, key_attribute(s->slot, CKA_ID)->value, ID_SIZE);
	append_short(s, p.context, p.length);
	s->signature_size = catalog_signature_size(&tokens, s->slot);
	return CKR_OK;
}

/* converse runs without the lock. It sends a part of the message and, after the last, gets the reply. */
static CK_RV converse(const session *s, bool first, bytes part, bool last, CK_BYTE *signature) {
	bool signing = s->call[1] == OP_SIGN;
	REQUIRE(!first || agent_connect(s->fd), CKR_DEVICE_REMOVED);
	bool sent = !first || agent_send(s->fd, s->call, s->call_size);
	for (size_t at = 0; sent && at < part.size; at += MAX_PIECE)
		sent = agent_send_long(s->fd, part.data + at, part.size - at < MAX_PIECE ? part.size - at : MAX_PIECE);
	REQUIRE(last || !sent, CKR_OK);
	sent = sent && agent_send_long(s->fd, NULL, 0) && (signing || agent_send_long(s->fd, signature, s->signature_size));

	bytes result; /* an agent that hung up early has said why */
	size_t expected = signing ? s->signature_size : 0;
	CK_RV rv = agent_reply(s->fd, expected, &result);
	REQUIRE(rv == CKR_OK, rv);
	if (sent && result.size == expected)
		memcpy(signature, result.data, expected);
	else
		rv = CKR_FUNCTION_FAILED;
	free(result.data);
	return rv;
}

typedef enum { WHOLE, PART, FINAL } step;

/* go_on is every call after the Init. size is that of the signature, or of the room for it. */
static CK_RV go_on(CK_BYTE op, step kind, CK_ULONG handle, bytes part, CK_BYTE *signature, CK_ULONG *size) {
	ENTER_SESSION;
	REQUIRE(!s->busy, CKR_OPERATION_ACTIVE);
	REQUIRE(s->call_size && s->call[1] == op, CKR_OPERATION_NOT_INITIALIZED);
	REQUIRE(kind != WHOLE || !s->multipart, CKR_OPERATION_ACTIVE);
	bool last = kind != PART, first = !s->connected;
	CK_RV rv = CKR_OK;
	if ((part.size && !part.data) || (last && (!size || (op == OP_VERIFY && !signature))))
		rv = CKR_ARGUMENTS_BAD;
	else if (last && op == OP_VERIFY && *size != s->signature_size)
		rv = CKR_SIGNATURE_LEN_RANGE;
	else if (last && ((rv = room(signature, size, s->signature_size)) != CKR_OK || !signature))
		return rv; /* the length query, after which the operation goes on */
	else if (first && (s->fd = agent_socket()) < 0)
		rv = CKR_HOST_MEMORY;
	else {
		s->connected = s->busy = s->multipart = true;
		pthread_mutex_unlock(&lock);
		rv = converse(s, first, part, last, signature);
		pthread_mutex_lock(&lock);
		s->busy = false;
		if (s->handle != handle)
			rv = CKR_SESSION_CLOSED;
	}
	if (last || rv != CKR_OK)
		end_operation(s);
	return rv;
}

static CK_RV C_SignInit(CK_ULONG handle, CK_MECHANISM *mechanism, CK_ULONG key) { return begin(OP_SIGN, handle, mechanism, key); }
static CK_RV C_VerifyInit(CK_ULONG handle, CK_MECHANISM *mechanism, CK_ULONG key) { return begin(OP_VERIFY, handle, mechanism, key); }

static CK_RV C_Sign(CK_ULONG handle, CK_BYTE *data, CK_ULONG length, CK_BYTE *signature, CK_ULONG *size) {
	return go_on(OP_SIGN, WHOLE, handle, (bytes){data, length}, signature, size);
}

static CK_RV C_SignUpdate(CK_ULONG handle, CK_BYTE *data, CK_ULONG length) {
	return go_on(OP_SIGN, PART, handle, (bytes){data, length}, NULL, NULL);
}

static CK_RV C_SignFinal(CK_ULONG handle, CK_BYTE *signature, CK_ULONG *size) {
	return go_on(OP_SIGN, FINAL, handle, (bytes){0}, signature, size);
}

static CK_RV C_Verify(CK_ULONG handle, CK_BYTE *data, CK_ULONG length, CK_BYTE *signature, CK_ULONG size) {
	return go_on(OP_VERIFY, WHOLE, handle, (bytes){data, length}, signature, &size);
}

static CK_RV C_VerifyUpdate(CK_ULONG handle, CK_BYTE *data, CK_ULONG length) {
	return go_on(OP_VERIFY, PART, handle, (bytes){data, length}, NULL, NULL);
}

static CK_RV C_VerifyFinal(CK_ULONG handle, CK_BYTE *signature, CK_ULONG size) {
	return go_on(OP_VERIFY, FINAL, handle, (bytes){0}, signature, &size);
}

/* The function list, in the standard's order. These two serve for any arguments. */

static CK_RV not_supported(void) { return CKR_FUNCTION_NOT_SUPPORTED; }
static CK_RV not_parallel(void) { return CKR_FUNCTION_NOT_PARALLEL; }

__attribute__((visibility("default"))) CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list);

#define F(function) (CK_FUNCTION) function
#define NO F(not_supported)

static CK_FUNCTION_LIST function_list = {{2, 40}, {
	F(C_Initialize), F(C_Finalize), F(C_GetInfo), F(C_GetFunctionList),
	F(C_GetSlotList), F(C_GetSlotInfo), F(C_GetTokenInfo), F(C_GetMechanismList), F(C_GetMechanismInfo),
	NO, NO, NO, /* InitToken, InitPIN, SetPIN */
	F(C_OpenSession), F(C_CloseSession), F(C_CloseAllSessions), F(C_GetSessionInfo),
	NO, NO, /* operation state */
	F(C_Login), F(C_Logout),
	NO, NO, NO, NO, /* CreateObject, CopyObject, DestroyObject, GetObjectSize */
	F(C_GetAttributeValue), NO, F(C_FindObjectsInit), F(C_FindObjects), F(C_FindObjectsFinal),
	NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, /* encryption, decryption, digests */
	F(C_SignInit), F(C_Sign), F(C_SignUpdate), F(C_SignFinal), NO, NO,
	F(C_VerifyInit), F(C_Verify), F(C_VerifyUpdate), F(C_VerifyFinal), NO, NO,
	NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, NO, /* two operations at once, key management, random numbers */
	F(not_parallel), F(not_parallel), NO, /* GetFunctionStatus, CancelFunction, WaitForSlotEvent */
}};

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list) {
	REQUIRE(list, CKR_ARGUMENTS_BAD);
	*list = &function_list;
	return CKR_OK;
}
