BEGIN TRANSACTION;
CREATE TABLE "birds"("bird" TEXT, probability REAL, stderr REAL);
INSERT INTO "birds" VALUES('owl',0.875,0.0);
INSERT INTO "birds" VALUES('swift',0.25,0.0);
CREATE TABLE gauge(id INTEGER PRIMARY KEY, seen REAL, level REAL);
INSERT INTO "gauge" VALUES(1,2.0,0.0);
INSERT INTO "gauge" VALUES(2,2.0,0.0);
CREATE TABLE "names"("text" TEXT, probability REAL, stderr REAL);
INSERT INTO "names" VALUES('Ada',9.74897417463182147656e-01,0.0);
INSERT INTO "names" VALUES('Byron',6.486542370516471534e-01,0.0);
CREATE TABLE pdb_declarations (name TEXT PRIMARY KEY, kind TEXT NOT NULL, definition TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "pdb_declarations" VALUES('f0','factor','{"select": "SELECT 0.5 FROM word a JOIN word b USING (doc) WHERE a.id < b.id AND a.label = b.label"}');
INSERT INTO "pdb_declarations" VALUES('f1','feature','{"select": "SELECT text, label FROM word"}');
INSERT INTO "pdb_declarations" VALUES('f2','constraint','{"select": "SELECT 1 FROM word a JOIN word b USING (doc) WHERE a.id < b.id AND a.label > b.label"}');
INSERT INTO "pdb_declarations" VALUES('gauge.level','number','{"table": "gauge", "column": "level", "distribution": "normal(0, 1)", "where": "seen NOT NULL"}');
INSERT INTO "pdb_declarations" VALUES('noise','factor','{"select": "SELECT pdb_log_density(''normal'', seen, level, 1) FROM gauge"}');
INSERT INTO "pdb_declarations" VALUES('sighting','rows','{"table": "sighting", "probability": "p", "key": "night"}');
INSERT INTO "pdb_declarations" VALUES('word.label','column','{"table": "word", "column": "label", "domain": "[\"name\", \"other\"]", "where": "id <> 2"}');
CREATE TABLE pdb_delta (log INTEGER, part, stamp INTEGER);
INSERT INTO "pdb_delta" VALUES(6,2,NULL);
CREATE TABLE pdb_logs (
        id INTEGER PRIMARY KEY, source TEXT NOT NULL, key TEXT,
        writes INTEGER NOT NULL, changed INTEGER NOT NULL, complete_after INTEGER NOT NULL);
INSERT INTO "pdb_logs" VALUES(1,'gauge',NULL,0,1,1);
INSERT INTO "pdb_logs" VALUES(2,'pdb_declarations',NULL,0,1,1);
INSERT INTO "pdb_logs" VALUES(3,'pdb_observations','key',0,1,1);
INSERT INTO "pdb_logs" VALUES(4,'pdb_weights',NULL,0,1,1);
INSERT INTO "pdb_logs" VALUES(5,'sighting',NULL,0,1,1);
INSERT INTO "pdb_logs" VALUES(6,'word','doc',1,1,1);
INSERT INTO "pdb_logs" VALUES(7,'word',NULL,1,2,2);
CREATE TABLE pdb_meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO "pdb_meta" VALUES('clock',2);
INSERT INTO "pdb_meta" VALUES('format',2);
INSERT INTO "pdb_meta" VALUES('unbiased_1',1);
INSERT INTO "pdb_meta" VALUES('unbiased_2',2);
CREATE TABLE pdb_observations(name TEXT NOT NULL, key NOT NULL, value, PRIMARY KEY (name, key)) WITHOUT ROWID;
INSERT INTO "pdb_observations" VALUES('gauge.level',2,2.5);
CREATE TABLE pdb_view_atoms (
        view INTEGER, answer TEXT, unit INTEGER, spelling TEXT, probability REAL NOT NULL, variance REAL NOT NULL,
        floor REAL NOT NULL, PRIMARY KEY (view, answer, unit)) WITHOUT ROWID;
INSERT INTO "pdb_view_atoms" VALUES(1,'["Ada"]',-6879902834736993951,NULL,8.87280795291695456583e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(1,'["Ada"]',-5426955070928370044,NULL,7.77299861174691186782e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(1,'["Byron"]',-6879902834736993951,NULL,6.486542370516471534e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'["owl"]',-8184476135939571576,NULL,0.5,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'["owl"]',1369423674880866907,NULL,0.75,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'["swift"]',-8184476135939571576,NULL,0.25,0.0,0.0);
CREATE TABLE pdb_view_definitions (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE COLLATE NOCASE, query TEXT NOT NULL, options TEXT NOT NULL,
        columns TEXT NOT NULL, quoted TEXT NOT NULL, partitioned_by TEXT NOT NULL, untracked TEXT,
        uses_rowids INTEGER NOT NULL, reached REAL, floor REAL NOT NULL,
        revision INTEGER NOT NULL, seen INTEGER NOT NULL);
INSERT INTO "pdb_view_definitions" VALUES(1,'names','SELECT text FROM word WHERE label = ''name''','{"tolerance":0.02}','[["text","TEXT","binary"]]','[]','["word","doc"]',NULL,0,0.0,0.0,1,1);
INSERT INTO "pdb_view_definitions" VALUES(2,'birds','SELECT bird FROM sighting','{"tolerance":0.02}','[["bird","TEXT","binary"]]','[]','[]',NULL,0,0.0,0.0,2,2);
CREATE TABLE pdb_view_rowids (view INTEGER);
CREATE TABLE pdb_view_sizes (
        view INTEGER, source TEXT, part, rows INTEGER NOT NULL, PRIMARY KEY (view, source, part)) WITHOUT ROWID;
INSERT INTO "pdb_view_sizes" VALUES(1,'word',1,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'word',2,2);
CREATE TABLE pdb_view_sources (
        view INTEGER, name TEXT, sql TEXT, log INTEGER, rows INTEGER, PRIMARY KEY (view, name)) WITHOUT ROWID;
INSERT INTO "pdb_view_sources" VALUES(1,'gauge','CREATE TABLE gauge(id INTEGER PRIMARY KEY, seen REAL, level REAL)',1,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'pdb_declarations',NULL,2,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'pdb_observations',NULL,3,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'pdb_weights',NULL,4,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'sighting','CREATE TABLE sighting(id INTEGER PRIMARY KEY, night INTEGER, bird TEXT, p REAL)',5,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'word','CREATE TABLE word(id INTEGER PRIMARY KEY, doc INTEGER, text TEXT, label TEXT)',6,4);
INSERT INTO "pdb_view_sources" VALUES(2,'gauge','CREATE TABLE gauge(id INTEGER PRIMARY KEY, seen REAL, level REAL)',1,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'pdb_declarations',NULL,2,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'pdb_observations',NULL,3,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'pdb_weights',NULL,4,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'sighting','CREATE TABLE sighting(id INTEGER PRIMARY KEY, night INTEGER, bird TEXT, p REAL)',5,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'word','CREATE TABLE word(id INTEGER PRIMARY KEY, doc INTEGER, text TEXT, label TEXT)',7,NULL);
CREATE TABLE pdb_view_units (view INTEGER, part, unit INTEGER, PRIMARY KEY (view, part, unit)) WITHOUT ROWID;
INSERT INTO "pdb_view_units" VALUES(1,1,-5426955070928370044);
INSERT INTO "pdb_view_units" VALUES(1,2,-6879902834736993951);
INSERT INTO "pdb_view_units" VALUES(2,X'',-8184476135939571576);
INSERT INTO "pdb_view_units" VALUES(2,X'',1369423674880866907);
CREATE TABLE pdb_weights (feature TEXT NOT NULL, key TEXT NOT NULL, weight REAL, PRIMARY KEY (feature, key)) WITHOUT ROWID;
INSERT INTO "pdb_weights" VALUES('f1','["Ada","name"]',1.25);
INSERT INTO "pdb_weights" VALUES('f1','["Byron","other"]',-0.5);
CREATE TABLE sighting(id INTEGER PRIMARY KEY, night INTEGER, bird TEXT, p REAL);
INSERT INTO "sighting" VALUES(1,1,'owl',0.5);
INSERT INTO "sighting" VALUES(2,1,'swift',0.25);
INSERT INTO "sighting" VALUES(3,2,'owl',0.75);
CREATE TABLE word(id INTEGER PRIMARY KEY, doc INTEGER, text TEXT, label TEXT);
INSERT INTO "word" VALUES(1,1,'Ada',NULL);
INSERT INTO "word" VALUES(2,1,'wrote',NULL);
INSERT INTO "word" VALUES(3,2,'Ada',NULL);
INSERT INTO "word" VALUES(4,2,'Lovelace',NULL);
CREATE INDEX pdb_view_atoms_by_unit ON pdb_view_atoms(view, unit);
CREATE INDEX pdb_delta_open ON pdb_delta(part, log) WHERE stamp IS NULL;
CREATE INDEX pdb_view_1 ON "names"("text");
CREATE INDEX pdb_view_2 ON "birds"("bird");
CREATE VIEW pdb_views(name, stale) AS
    SELECT v.name, v.untracked IS NOT NULL
        OR (v.uses_rowids AND NOT EXISTS (SELECT 1 FROM pdb_view_rowids WHERE rowid = -v.id))
        OR NOT EXISTS (SELECT 1 FROM sqlite_master m
                       WHERE m.name = 'pdb_view_' || v.id AND m.tbl_name = v.name COLLATE NOCASE)
        OR EXISTS (
            SELECT 1 FROM pdb_view_sources s LEFT JOIN pdb_logs l ON l.id = s.log
            WHERE s.view = v.id AND (
                l.writes > 0 OR l.changed > v.seen
                OR (s.sql IS NOT NULL
                    AND NOT EXISTS (SELECT 1 FROM sqlite_master m WHERE m.name = s.name AND m.sql = s.sql))
                OR (s.log IS NOT NULL
                    AND 3 > (SELECT count(*) FROM sqlite_master m WHERE m.type = 'trigger'
                             AND m.name GLOB 'pdb_log_' || s.log || '_*' AND m.tbl_name = s.name COLLATE NOCASE))))
    FROM pdb_view_definitions v;
CREATE TRIGGER pdb_log_1_insert AFTER INSERT ON "gauge" WHEN (SELECT writes FROM pdb_logs WHERE id = 1) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_1_update AFTER UPDATE ON "gauge" WHEN (SELECT writes FROM pdb_logs WHERE id = 1) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_1_delete AFTER DELETE ON "gauge" WHEN (SELECT writes FROM pdb_logs WHERE id = 1) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_2_insert AFTER INSERT ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_2_update AFTER UPDATE ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_2_delete AFTER DELETE ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_3_insert AFTER INSERT ON "pdb_observations" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +NEW."key" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 3) < 50000 BEGIN INSERT INTO pdb_delta SELECT 3, +NEW."key", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 3; END;
CREATE TRIGGER pdb_log_3_update AFTER UPDATE ON "pdb_observations" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +OLD."key" AND stamp IS NULL) OR NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +NEW."key" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 3) < 50000 BEGIN INSERT INTO pdb_delta SELECT 3, +OLD."key", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +OLD."key" AND stamp IS NULL); INSERT INTO pdb_delta SELECT 3, +NEW."key", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +NEW."key" AND stamp IS NULL); UPDATE pdb_logs SET writes = writes + 1 WHERE id = 3; END;
CREATE TRIGGER pdb_log_3_delete AFTER DELETE ON "pdb_observations" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 3 AND part IS +OLD."key" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 3) < 50000 BEGIN INSERT INTO pdb_delta SELECT 3, +OLD."key", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 3; END;
CREATE TRIGGER pdb_log_4_insert AFTER INSERT ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 4) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 4; END;
CREATE TRIGGER pdb_log_4_update AFTER UPDATE ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 4) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 4; END;
CREATE TRIGGER pdb_log_4_delete AFTER DELETE ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 4) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 4; END;
CREATE TRIGGER pdb_log_5_insert AFTER INSERT ON "sighting" WHEN (SELECT writes FROM pdb_logs WHERE id = 5) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 5; END;
CREATE TRIGGER pdb_log_5_update AFTER UPDATE ON "sighting" WHEN (SELECT writes FROM pdb_logs WHERE id = 5) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 5; END;
CREATE TRIGGER pdb_log_5_delete AFTER DELETE ON "sighting" WHEN (SELECT writes FROM pdb_logs WHERE id = 5) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 5; END;
CREATE TRIGGER pdb_log_6_insert AFTER INSERT ON "word" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +NEW."doc" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 6) < 50000 BEGIN INSERT INTO pdb_delta SELECT 6, +NEW."doc", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 6; END;
CREATE TRIGGER pdb_log_6_update AFTER UPDATE ON "word" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +OLD."doc" AND stamp IS NULL) OR NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +NEW."doc" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 6) < 50000 BEGIN INSERT INTO pdb_delta SELECT 6, +OLD."doc", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +OLD."doc" AND stamp IS NULL); INSERT INTO pdb_delta SELECT 6, +NEW."doc", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +NEW."doc" AND stamp IS NULL); UPDATE pdb_logs SET writes = writes + 1 WHERE id = 6; END;
CREATE TRIGGER pdb_log_6_delete AFTER DELETE ON "word" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 6 AND part IS +OLD."doc" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 6) < 50000 BEGIN INSERT INTO pdb_delta SELECT 6, +OLD."doc", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 6; END;
CREATE TRIGGER pdb_log_7_insert AFTER INSERT ON "word" WHEN (SELECT writes FROM pdb_logs WHERE id = 7) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 7; END;
CREATE TRIGGER pdb_log_7_update AFTER UPDATE ON "word" WHEN (SELECT writes FROM pdb_logs WHERE id = 7) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 7; END;
CREATE TRIGGER pdb_log_7_delete AFTER DELETE ON "word" WHEN (SELECT writes FROM pdb_logs WHERE id = 7) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 7; END;
COMMIT;
