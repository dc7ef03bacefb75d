BEGIN TRANSACTION;
CREATE TABLE genre (
	id INTEGER NOT NULL, 
	name VARCHAR NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "genre" VALUES(1,'Crime');
INSERT INTO "genre" VALUES(2,'Noir');
CREATE TABLE maniflex_seeds (
	table_name VARCHAR NOT NULL, 
	name VARCHAR NOT NULL, 
	seeded_at DATETIME NOT NULL, 
	PRIMARY KEY (table_name, name)
);
INSERT INTO "maniflex_seeds" VALUES('genre','default','2026-12-22 10:31:01.412050');
INSERT INTO "maniflex_seeds" VALUES('genre','extras','2026-12-22 10:31:01.427053');
COMMIT;
