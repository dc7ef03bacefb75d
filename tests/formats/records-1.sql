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
INSERT INTO "client" VALUES(1,'a','Zoë','enc:1:d6KUh2ZpZqUe6B8XX3pRioPaCaSc2e4lk9GsgJ2Fclbs:default:468b791a0f69:K8vf9w4TPIsE_k_tX64lbu--rqWd1Hm5-qugyxAL1g','enc:1:-:default:468b791a0f69:4hSJa3BbmqSxjA7geYp0BbKYN9EfNWWtE_IBIMMHSzdX_MUQOFE','enc:1:-:default:468b791a0f69:uWo3zaLX56D7iCCRs3Xd0aqPx6gjtSN9o8ylb3pKb5c','enc:1:-:default:468b791a0f69:GtmMmZSD9fWtqG9fLd91Xa2NYnZS_pNJOMiXeqeGiGYyxSYxeOK4X70_8ET5n_h6gQ');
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
	owner_id VARCHAR, 
	tenant_id VARCHAR, 
	key_1 INTEGER NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "client_history" VALUES('01a299bee71e77deb49e604b3e527f77','1',1,'create','ann','2026-12-21 17:55:54.782568','1b4fab6a48638ce6bdbf9c3859bff915','{"org": {"old": null, "new": "a"}, "name": {"old": null, "new": "Ann"}}','{"id": 1, "org": "a", "name": "Ann"}',0,NULL,'a',1);
INSERT INTO "client_history" VALUES('01a299bee73e779698e91e8127aa5470','1',2,'update','ann','2026-12-21 17:55:54.814542','cc6aa12041c69633f4e09356d396e1ef','{"name": {"old": "Ann", "new": "Zo\u00eb"}}','{"id": 1, "org": "a", "name": "Zo\u00eb"}',0,NULL,'a',1);
INSERT INTO "client_history" VALUES('01a299bee74d7c24b4502b3bc7dfd737','2',1,'create','ann','2026-12-21 17:55:54.829850','6e3fa184ebdc76ea1f0c0b91bce874a0','{"org": {"old": null, "new": "a"}, "name": {"old": null, "new": "Bob"}}','{"id": 2, "org": "a", "name": "Bob"}',1,NULL,'a',2);
INSERT INTO "client_history" VALUES('01a299bee7687d0e9bd3632ee2920790','2',2,'delete','ann','2026-12-21 17:55:54.856904','e81185cc2b209f0a5c9209d28f6d2fc3','{"org": {"old": "a", "new": null}, "name": {"old": "Bob", "new": null}}','{"id": 2, "org": "a", "name": "Bob"}',1,NULL,'a',2);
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
INSERT INTO "maniflex_audit" VALUES('01a299bee7247a15a9b48bb767f8d466','2026-12-21 17:55:54.788447','Client','create','1','ann','a','1b4fab6a48638ce6bdbf9c3859bff915',NULL,NULL,'{"id": 1, "org": "a", "name": "Ann"}','{"org": {"from": null, "to": "a"}, "name": {"from": null, "to": "Ann"}}');
INSERT INTO "maniflex_audit" VALUES('01a299bee73f79119a993105e96b5cc3','2026-12-21 17:55:54.815426','Client','update','1','ann','a','cc6aa12041c69633f4e09356d396e1ef',NULL,NULL,'{"id": 1, "org": "a", "name": "Zo\u00eb"}','{"name": {"from": "Ann", "to": "Zo\u00eb"}}');
INSERT INTO "maniflex_audit" VALUES('01a299bee74f76da8d5993e3d8786927','2026-12-21 17:55:54.831242','Client','create','2','ann','a','6e3fa184ebdc76ea1f0c0b91bce874a0',NULL,NULL,'{"id": 2, "org": "a", "name": "Bob"}','{"org": {"from": null, "to": "a"}, "name": {"from": null, "to": "Bob"}}');
INSERT INTO "maniflex_audit" VALUES('01a299bee76b7cb68dd0e7a6154bbf44','2026-12-21 17:55:54.859619','Client','delete','2','ann','a','e81185cc2b209f0a5c9209d28f6d2fc3',NULL,NULL,'{"id": 2, "org": "a", "name": "Bob"}','{"org": {"from": "a", "to": null}, "name": {"from": "Bob", "to": null}}');
CREATE TABLE maniflex_idempotency (
	"key" VARCHAR(64) NOT NULL, 
	fingerprint VARCHAR(64) NOT NULL, 
	reply BLOB, 
	expires_at BIGINT NOT NULL, 
	PRIMARY KEY ("key")
);
INSERT INTO "maniflex_idempotency" VALUES('a82d451401f6dac33af93effd8d5e0d6fc5d7944541b1b173d19c8f0d22c5d5e','f67b94740a458e6c9abb419572d64d132e2b148f8ef2634b5dc321e7872ca902',X'656E633A313A2D3A64656661756C743A3436386237393161306636393A7A59697958667348684F4D674F425264546A32434B6D4A395F454C394A33494B725571547A427445583033305A7A4A72446B484F536133556A3857507277354D61437966543570386A6539616856462D5044476D575778684955386E706B6B5F57644869587A386C6942353178765938735641526648544C37414E5A642D445952484B5158635744796E7173474D30792D317831394D7A336B78456F4A62484E6A3541586A454E794774664758697839544854434274654D33456E344854452D6247626751797746565136524248333372673048453168625837456F626930744263656A4342384B78507A50684652746542576677586B7A734242743041376471775737355A57524E3163586159656478434D6D495243717959344A467A345166547753654A76753055436C4A67757257324570455A617134674946586F39714D7456546B67355F3156534565446E41493833574B6A45',2797875753764);
CREATE TABLE maniflex_schema (
	name VARCHAR(200) NOT NULL, 
	definition TEXT NOT NULL, 
	PRIMARY KEY (name)
);
INSERT INTO "maniflex_schema" VALUES('uq_client_ssn_digest_5262c2','{"create": {"postgresql": ["CREATE UNIQUE INDEX IF NOT EXISTS uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = ''enc:1:d'') THEN substr(ssn, 8, 43) END))"], "sqlite": ["CREATE UNIQUE INDEX IF NOT EXISTS uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = ''enc:1:d'') THEN substr(ssn, 8, 43) END))"]}, "drop": {"postgresql": ["DROP INDEX IF EXISTS uq_client_ssn_digest_5262c2"], "sqlite": ["DROP INDEX IF EXISTS uq_client_ssn_digest_5262c2"]}, "format": 1, "name": "uq_client_ssn_digest_5262c2", "owns": ["uq_client_ssn_digest_5262c2"], "reads": ["client"]}');
CREATE UNIQUE INDEX uq_client_ssn_digest_5262c2 ON client ((CASE WHEN (substr(ssn, 1, 7) = 'enc:1:d') THEN substr(ssn, 8, 43) END));
CREATE UNIQUE INDEX ix_client_history_record_id ON client_history (record_id, version);
CREATE INDEX ix_client_history_timestamp ON client_history (timestamp);
CREATE INDEX ix_maniflex_audit_resource ON maniflex_audit (model, resource_id);
CREATE INDEX ix_maniflex_audit_timestamp ON maniflex_audit (timestamp);
CREATE INDEX ix_maniflex_idempotency_expires_at ON maniflex_idempotency (expires_at);
COMMIT;
