BEGIN TRANSACTION;
CREATE TABLE lamp(id INTEGER PRIMARY KEY, room, place, lit);
INSERT INTO "lamp" VALUES(1,0,0,0);
INSERT INTO "lamp" VALUES(2,0,1,0);
INSERT INTO "lamp" VALUES(3,1,0,0);
INSERT INTO "lamp" VALUES(4,1,1,0);
INSERT INTO "lamp" VALUES(5,2,0,0);
INSERT INTO "lamp" VALUES(6,2,1,0);
INSERT INTO "lamp" VALUES(7,3,0,0);
INSERT INTO "lamp" VALUES(8,3,1,0);
INSERT INTO "lamp" VALUES(9,4,0,0);
INSERT INTO "lamp" VALUES(10,4,1,0);
INSERT INTO "lamp" VALUES(11,5,0,0);
INSERT INTO "lamp" VALUES(12,5,1,0);
CREATE TABLE pdb_declarations (name TEXT PRIMARY KEY, kind TEXT NOT NULL, definition TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "pdb_declarations" VALUES('cost','factor','{"select": "SELECT -1 FROM lamp WHERE lit"}');
INSERT INTO "pdb_declarations" VALUES('lamp.lit','column','{"table": "lamp", "column": "lit", "domain": "[0, 1]", "where": null}');
INSERT INTO "pdb_declarations" VALUES('pull','factor','{"select": "SELECT 0.5 FROM lamp a JOIN lamp b USING (room) WHERE a.id < b.id AND a.lit AND b.lit"}');
CREATE TABLE pdb_delta (log INTEGER, part, stamp INTEGER);
CREATE TABLE pdb_logs (
        id INTEGER PRIMARY KEY, source TEXT NOT NULL, key TEXT,
        writes INTEGER NOT NULL, changed INTEGER NOT NULL, complete_after INTEGER NOT NULL);
INSERT INTO "pdb_logs" VALUES(1,'lamp','room',0,1,1);
INSERT INTO "pdb_logs" VALUES(2,'pdb_declarations',NULL,0,1,1);
INSERT INTO "pdb_logs" VALUES(3,'pdb_weights',NULL,0,1,1);
CREATE TABLE pdb_meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO "pdb_meta" VALUES('clock',2);
INSERT INTO "pdb_meta" VALUES('format',1);
CREATE TABLE pdb_view_atoms (
        view INTEGER, answer TEXT, unit INTEGER, spelling TEXT, probability REAL NOT NULL, variance REAL NOT NULL,
        floor REAL NOT NULL, PRIMARY KEY (view, answer, unit)) WITHOUT ROWID;
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',-7276446769965619906,NULL,0.1357421875,1.31317773672539434785e-04,0.0009765625);
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',-5431562818110105240,NULL,0.12109375,1.53580656946001453677e-04,0.0009765625);
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',3738122512354736077,NULL,0.1123046875,9.73558053374290466308e-05,0.0009765625);
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',6351447132904254653,NULL,0.115234375,1.1384790905017839037e-04,0.0009765625);
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',7265823152680734061,NULL,0.12109375,1.44432732193572864205e-04,0.0009765625);
INSERT INTO "pdb_view_atoms" VALUES(1,'[1]',8035818097849065285,NULL,0.111328125,1.95235952617615226472e-04,0.001953125);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',-7276446769965619906,NULL,1.13906482352187310436e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',-5431562818110105240,NULL,1.13906482352187310436e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',3738122512354736077,NULL,1.13906482352187310436e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',6351447132904254653,NULL,1.13906482352187310436e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',7265823152680734061,NULL,1.13906482352187310436e-01,0.0,0.0);
INSERT INTO "pdb_view_atoms" VALUES(2,'[1]',8035818097849065285,NULL,1.13906482352187310436e-01,0.0,0.0);
CREATE TABLE pdb_view_definitions (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE COLLATE NOCASE, query TEXT NOT NULL, options TEXT NOT NULL,
        columns TEXT NOT NULL, quoted TEXT NOT NULL, partitioned_by TEXT NOT NULL, untracked TEXT,
        uses_rowids INTEGER NOT NULL, reached REAL, floor REAL NOT NULL,
        revision INTEGER NOT NULL, seen INTEGER NOT NULL);
INSERT INTO "pdb_view_definitions" VALUES(1,'sampled','SELECT 1 FROM lamp a JOIN lamp b USING (room) WHERE a.place = 0 AND b.place = 1 AND a.lit AND b.lit','{"sampler":"block","tolerance":0.02}','[["1",null,"binary"]]','[]','["lamp","room"]',NULL,0,0.02,0.0,1,1);
INSERT INTO "pdb_view_definitions" VALUES(2,'solved','SELECT 1 FROM lamp a JOIN lamp b USING (room) WHERE a.place = 0 AND b.place = 1 AND a.lit AND b.lit','{}','[["1",null,"binary"]]','[]','["lamp","room"]',NULL,0,0.0,0.0,2,2);
CREATE TABLE pdb_view_rowids (view INTEGER);
CREATE TABLE pdb_view_sizes (
        view INTEGER, source TEXT, part, rows INTEGER NOT NULL, PRIMARY KEY (view, source, part)) WITHOUT ROWID;
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',0,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',1,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',2,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',3,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',4,2);
INSERT INTO "pdb_view_sizes" VALUES(1,'lamp',5,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',0,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',1,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',2,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',3,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',4,2);
INSERT INTO "pdb_view_sizes" VALUES(2,'lamp',5,2);
CREATE TABLE pdb_view_sources (
        view INTEGER, name TEXT, sql TEXT, log INTEGER, rows INTEGER, PRIMARY KEY (view, name)) WITHOUT ROWID;
INSERT INTO "pdb_view_sources" VALUES(1,'lamp','CREATE TABLE lamp(id INTEGER PRIMARY KEY, room, place, lit)',1,12);
INSERT INTO "pdb_view_sources" VALUES(1,'pdb_declarations',NULL,2,NULL);
INSERT INTO "pdb_view_sources" VALUES(1,'pdb_weights',NULL,3,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'lamp','CREATE TABLE lamp(id INTEGER PRIMARY KEY, room, place, lit)',1,12);
INSERT INTO "pdb_view_sources" VALUES(2,'pdb_declarations',NULL,2,NULL);
INSERT INTO "pdb_view_sources" VALUES(2,'pdb_weights',NULL,3,NULL);
CREATE TABLE pdb_view_units (view INTEGER, part, unit INTEGER, PRIMARY KEY (view, part, unit)) WITHOUT ROWID;
INSERT INTO "pdb_view_units" VALUES(1,0,7265823152680734061);
INSERT INTO "pdb_view_units" VALUES(1,1,-5431562818110105240);
INSERT INTO "pdb_view_units" VALUES(1,2,3738122512354736077);
INSERT INTO "pdb_view_units" VALUES(1,3,-7276446769965619906);
INSERT INTO "pdb_view_units" VALUES(1,4,8035818097849065285);
INSERT INTO "pdb_view_units" VALUES(1,5,6351447132904254653);
INSERT INTO "pdb_view_units" VALUES(2,0,7265823152680734061);
INSERT INTO "pdb_view_units" VALUES(2,1,-5431562818110105240);
INSERT INTO "pdb_view_units" VALUES(2,2,3738122512354736077);
INSERT INTO "pdb_view_units" VALUES(2,3,-7276446769965619906);
INSERT INTO "pdb_view_units" VALUES(2,4,8035818097849065285);
INSERT INTO "pdb_view_units" VALUES(2,5,6351447132904254653);
CREATE TABLE pdb_weights (feature TEXT NOT NULL, key TEXT NOT NULL, weight REAL, PRIMARY KEY (feature, key)) WITHOUT ROWID;
CREATE TABLE "sampled"("1", probability REAL, stderr REAL);
INSERT INTO "sampled" VALUES(1,5.34025637380925344288e-01,1.52978440713346895696e-02);
CREATE TABLE "solved"("1", probability REAL, stderr REAL);
INSERT INTO "solved" VALUES(1,5.15964341952419802694e-01,0.0);
CREATE INDEX by_room ON lamp(room, place);
CREATE INDEX pdb_view_atoms_by_unit ON pdb_view_atoms(view, unit);
CREATE INDEX pdb_delta_open ON pdb_delta(part, log) WHERE stamp IS NULL;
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
CREATE INDEX pdb_view_1 ON "sampled"("1");
CREATE TRIGGER pdb_log_1_insert AFTER INSERT ON "lamp" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +NEW."room" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 1) < 50000 BEGIN INSERT INTO pdb_delta SELECT 1, +NEW."room", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_1_update AFTER UPDATE ON "lamp" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +OLD."room" AND stamp IS NULL) OR NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +NEW."room" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 1) < 50000 BEGIN INSERT INTO pdb_delta SELECT 1, +OLD."room", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +OLD."room" AND stamp IS NULL); INSERT INTO pdb_delta SELECT 1, +NEW."room", NULL WHERE NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +NEW."room" AND stamp IS NULL); UPDATE pdb_logs SET writes = writes + 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_1_delete AFTER DELETE ON "lamp" WHEN (NOT EXISTS (SELECT 1 FROM pdb_delta WHERE log = 1 AND part IS +OLD."room" AND stamp IS NULL)) AND (SELECT writes FROM pdb_logs WHERE id = 1) < 50000 BEGIN INSERT INTO pdb_delta SELECT 1, +OLD."room", NULL; UPDATE pdb_logs SET writes = writes + 1 WHERE id = 1; END;
CREATE TRIGGER pdb_log_2_insert AFTER INSERT ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_2_update AFTER UPDATE ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_2_delete AFTER DELETE ON "pdb_declarations" WHEN (SELECT writes FROM pdb_logs WHERE id = 2) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 2; END;
CREATE TRIGGER pdb_log_3_insert AFTER INSERT ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 3) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 3; END;
CREATE TRIGGER pdb_log_3_update AFTER UPDATE ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 3) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 3; END;
CREATE TRIGGER pdb_log_3_delete AFTER DELETE ON "pdb_weights" WHEN (SELECT writes FROM pdb_logs WHERE id = 3) = 0 BEGIN UPDATE pdb_logs SET writes = 1 WHERE id = 3; END;
CREATE INDEX pdb_view_2 ON "solved"("1");
COMMIT;
