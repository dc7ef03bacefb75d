BEGIN TRANSACTION;
CREATE TABLE client (
	id INTEGER NOT NULL, 
	org VARCHAR NOT NULL, 
	name VARCHAR NOT NULL, 
	ssn VARCHAR NOT NULL, 
	born TEXT NOT NULL, 
	fee TEXT NOT NULL, 
	chart TEXT NOT NULL, 
	PRIMARY KEY (id), 
	UNIQUE (ssn)
);
INSERT INTO "client" VALUES(1,'a','Zoë','enc:1:d6KUh2ZpZqUe6B8XX3pRioPaCaSc2e4lk9GsgJ2Fclbs:default:468b791a0f69:wN7fykMaVo0zYirZrezbezLD4Ait3zsmB8eU6GbN2w','enc:1:-:default:468b791a0f69:eVk0Ju_q64KpWDu0ij76ZUQVt6D74LpgrTCWu2OYfPOGGO7Xf0M','enc:1:-:default:468b791a0f69:8J19HjgmV_sH2Cz1t6Ba1UsdLRavI9bt-UNc82xSC4Q','enc:1:-:default:468b791a0f69:4XheFucAR5xGbb02Ii_WLMK87BglaX2QDsT4vjJ8O-eigK-V9nS64POBnZyH2lpiJQ');
CREATE TABLE client_history (
	id CHAR(32) NOT NULL, 
	record_id VARCHAR NOT NULL, 
	version INTEGER NOT NULL, 
	operation VARCHAR NOT NULL, 
	actor_id VARCHAR, 
	timestamp DATETIME NOT NULL, 
	request_id VARCHAR, 
	diff JSON NOT NULL, 
	snapshot JSON, 
	is_erased BOOLEAN NOT NULL, 
	last_owner VARCHAR, 
	last_tenant VARCHAR, 
	key_1 INTEGER NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "client_history" VALUES('01a299a816f07a8491703a219db6c566','1',1,'create','ann','2026-12-21 17:30:59.696720','c8816307142246e28adf95d909fcc806','{"org": {"old": null, "new": "a"}, "name": {"old": null, "new": "Ann"}}','{"id": 1, "org": "a", "name": "Ann"}',0,NULL,NULL,1);
INSERT INTO "client_history" VALUES('01a299a8170570c895787aa12008f4c3','1',2,'update','ann','2026-12-21 17:30:59.717096','26f5a6e8d1c959777e186718354aa19d','{"name": {"old": "Ann", "new": "Zo\u00eb"}}','{"id": 1, "org": "a", "name": "Zo\u00eb"}',0,NULL,NULL,1);
INSERT INTO "client_history" VALUES('01a299a8170d733c8f13d919b56b326e','2',1,'create','ann','2026-12-21 17:30:59.725244','e1694d81df28b578235fc208cb7a6ec7','{"org": {"old": null, "new": "a"}, "name": {"old": null, "new": "Bob"}}','{"id": 2, "org": "a", "name": "Bob"}',1,NULL,'a',2);
INSERT INTO "client_history" VALUES('01a299a8171876c5b5c8df6f0da68cb3','2',2,'delete','ann','2026-12-21 17:30:59.736468','9a191a87b4be7189a42e323fbe47a032','{"org": {"old": "a", "new": null}, "name": {"old": "Bob", "new": null}}','{"id": 2, "org": "a", "name": "Bob"}',1,NULL,'a',2);
CREATE TABLE maniflex_audit (
	id CHAR(32) NOT NULL, 
	timestamp DATETIME NOT NULL, 
	model VARCHAR NOT NULL, 
	operation VARCHAR NOT NULL, 
	resource_id VARCHAR NOT NULL, 
	actor VARCHAR, 
	tenant_id VARCHAR, 
	request_id VARCHAR, 
	trace_id VARCHAR, 
	service_name VARCHAR, 
	result JSON, 
	changes JSON, 
	PRIMARY KEY (id)
);
INSERT INTO "maniflex_audit" VALUES('01a299a816f4782981ee5e05237c2e4d','2026-12-21 17:30:59.700359','Client','create','1','ann','a','c8816307142246e28adf95d909fcc806',NULL,NULL,'{"id": 1, "org": "a", "name": "Ann"}','{"org": {"from": null, "to": "a"}, "name": {"from": null, "to": "Ann"}}');
INSERT INTO "maniflex_audit" VALUES('01a299a817057d409e8fc527e8488190','2026-12-21 17:30:59.717680','Client','update','1','ann','a','26f5a6e8d1c959777e186718354aa19d',NULL,NULL,'{"id": 1, "org": "a", "name": "Zo\u00eb"}','{"name": {"from": "Ann", "to": "Zo\u00eb"}}');
INSERT INTO "maniflex_audit" VALUES('01a299a8170e726a9993018deca69b00','2026-12-21 17:30:59.726028','Client','create','2','ann','a','e1694d81df28b578235fc208cb7a6ec7',NULL,NULL,'{"id": 2, "org": "a", "name": "Bob"}','{"org": {"from": null, "to": "a"}, "name": {"from": null, "to": "Bob"}}');
INSERT INTO "maniflex_audit" VALUES('01a299a8171a70388d992e2b7424547d','2026-12-21 17:30:59.737825','Client','delete','2','ann','a','9a191a87b4be7189a42e323fbe47a032',NULL,NULL,'{"id": 2, "org": "a", "name": "Bob"}','{"org": {"from": "a", "to": null}, "name": {"from": "Bob", "to": null}}');
CREATE TABLE maniflex_idempotency (
	"key" VARCHAR(64) NOT NULL, 
	fingerprint VARCHAR(64) NOT NULL, 
	reply BLOB, 
	expires_at BIGINT NOT NULL, 
	PRIMARY KEY ("key")
);
INSERT INTO "maniflex_idempotency" VALUES('a82d451401f6dac33af93effd8d5e0d6fc5d7944541b1b173d19c8f0d22c5d5e','f67b94740a458e6c9abb419572d64d132e2b148f8ef2634b5dc321e7872ca902',X'656E633A313A2D3A64656661756C743A3436386237393161306636393A4348524D5873514472556E7056716B506C61504E566D66777947302D727A524A6E4D657979397A362D43386750567441746F576E51474A416F4D2D624153324E624C3336543477656443514F374E67384A6441425A56795277717176385A5F374941583133745A306161696956525A5F59594D72565451316B786A767A646D735462515563704F434B734A6B7737316167723969526A45776B6D512D7A496F52337059782D70357373396A4D5F6445616E665F4B78535456755F5A4478674E4658633278712D51336252664159493939484C7463464E59417351335873394266673870674374733835434F7A574C436F4F70735857494E53613053463977694243676242556770654F632D533972377946656E7379786F3470474F64565A2D4A526A4563345A30744E7538544936773666725237796259575752456B35567A6E6B2D4E79474A736D66756C5A4F7132386959455A693251',2797874258683);
CREATE TABLE maniflex_schema (
	name VARCHAR(200) NOT NULL, 
	definition TEXT NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "maniflex_schema" VALUES('uq_client_ssn_digest_5262c2','{"create": {"postgresql": ["CREATE UNIQUE INDEX IF NOT EXISTS uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = ''enc:1:d'') THEN substr(ssn, 8, 43) END))"], "sqlite": ["CREATE UNIQUE INDEX IF NOT EXISTS uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = ''enc:1:d'') THEN substr(ssn, 8, 43) END))"]}, "drop": {"postgresql": ["DROP INDEX IF EXISTS uq_client_ssn_digest_5262c2"], "sqlite": ["DROP INDEX IF EXISTS uq_client_ssn_digest_5262c2"]}, "format": 1, "name": "uq_client_ssn_digest_5262c2", "owns": ["uq_client_ssn_digest_5262c2"], "reads": ["client"]}');
CREATE UNIQUE INDEX uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = 'enc:1:d') THEN substr(ssn, 8, 43) END));
CREATE UNIQUE INDEX ix_client_history_record_id ON client_history (record_id, version);
CREATE INDEX ix_client_history_timestamp ON client_history (timestamp);
CREATE INDEX ix_maniflex_audit_timestamp ON maniflex_audit (timestamp);
CREATE INDEX ix_maniflex_audit_resource ON maniflex_audit (model, resource_id);
CREATE INDEX ix_maniflex_idempotency_expires_at ON maniflex_idempotency (expires_at);
COMMIT;
