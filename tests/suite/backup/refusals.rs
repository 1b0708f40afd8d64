//! What a backup or a restore refuses, it refuses before it has changed anything.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tercet_client::TxId;
use tercet_proto::v1::backup_client::BackupClient;
use tercet_proto::v1::{
    BackupPiece, BeginRestoreRequest, FinishRestoreRequest, RawStay, RestorePieceRequest,
    TransactionRecord,
};
use tonic::Code;

use super::{cli, copy, export_at, serve, tx_of};
use crate::harness::{
    Sandbox, add, assert_fails, assert_same, bulky, eventually, files_in, numbered, packed, triple,
};

#[tokio::test]
async fn a_damaged_backup_a_used_target_and_another_clusters_folder_are_refused() {
    let sandbox = Sandbox::new().await;
    let (source, target) = (serve(&sandbox, "source", 1).await, serve(&sandbox, "target", 2).await);
    // Enough text for several pages from the one shard.
    let mut all = bulky("essay", 0..90, 100_000);
    add(&source.client(), &all).await;
    tx_of(&source, "backup good").await;
    all.extend(numbered("p", 0..50));
    let last = add(&source.client(), &all[90..]).await;
    for _ in 0..2 {
        assert_eq!(tx_of(&source, "backup good").await, last);
    }
    let files = files_in(&sandbox.path("good"));
    let names: Vec<_> = files.iter().map(|file| file.file_name().unwrap()).collect();
    assert_eq!(names, ["000001.segment", "000002.segment", "backup.manifest"]);

    copy(&sandbox.path("good"), &sandbox.path("bad"));
    for (name, other) in names.iter().zip(files.iter().cycle().skip(1)) {
        let file = sandbox.path("bad").join(name);
        let good = fs::read(&file).unwrap();
        let with = |at: usize, mask: u8| {
            let mut bytes = good.clone();
            bytes[at] ^= mask;
            bytes
        };
        for (bytes, complaint) in [
            (with(good.len() / 2, 1), "damaged"),
            (with(15, 0xff), "damaged"),
            (good[..good.len() - 1].to_vec(), "cut short"),
            (good[..12].to_vec(), "damaged"),
            ([&good[..], b"\n"].concat(), "damaged"),
            (fs::read(other).unwrap(), "damaged"),
            (with(8, 3), "backup format 2"),
        ] {
            fs::write(&file, bytes).unwrap();
            cli(&target, "restore bad").await.failed_saying(&[complaint, name.to_str().unwrap()]);
        }
        fs::remove_file(&file).unwrap();
        cli(&target, "restore bad").await.failed_saying(&["is missing"]);
        cli(&source, "backup bad").await.failed_saying(&["is missing"]);
        fs::write(&file, good).unwrap();
    }
    cli(&target, "restore nowhere").await.failed_saying(&["nowhere"]);
    cli(&target, "restore source").await.failed_saying(&["holds no backup"]);
    cli(&target, "restore good --as-of 3").await.failed_saying(&["ends at transaction 2"]);
    cli(&source, "restore good").await.failed_saying(&["not empty"]);
    assert_eq!((source.status().await.tx, target.status().await.tx), (last.0, 0));

    assert_eq!(tx_of(&target, "restore good").await, last);
    assert_same(&export_at(&target.client(), last).await, &all, "the restored store");
    cli(&target, "restore good").await.failed_saying(&["not empty"]);
    cli(&target, "backup good").await.failed_saying(&["another cluster"]);
    assert_eq!(files_in(&sandbox.path("good")), files);
}

#[tokio::test]
async fn a_folder_is_private_and_what_is_sound_in_a_damaged_one_can_be_restored() {
    let sandbox = Sandbox::new().await;
    let source = serve(&sandbox, "source", 1).await;
    for line in ["add a b c", "backup saved", "add d e f", "backup saved"] {
        tx_of(&source, line).await;
    }
    assert_eq!(sandbox.path("saved").metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let spoil = |name: &str| {
        let file = sandbox.path("saved").join(name);
        let mut bytes = fs::read(&file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(file, bytes).unwrap();
    };
    let (early, late) = (serve(&sandbox, "early", 1).await, serve(&sandbox, "late", 1).await);
    let all = [triple("a b c"), triple("d e f")];

    spoil("000002.segment");
    cli(&early, "restore saved").await.failed_saying(&["000002.segment", "`--as-of 1`"]);
    spoil("backup.manifest");
    cli(&early, "restore saved").await.failed_saying(&["backup.manifest", "--without-manifest"]);
    let restore = "restore saved --without-manifest";
    cli(&early, restore).await.failed_saying(&["000002.segment", "`--as-of 1`"]);
    assert_eq!(tx_of(&early, &format!("{restore} --as-of 1")).await, TxId(1));
    assert_eq!(export_at(&early.client(), TxId(1)).await, all[..1]);

    // Flipping the bit back mends the segment.
    spoil("000002.segment");
    assert_eq!(tx_of(&late, restore).await, TxId(2));
    assert_eq!(export_at(&late.client(), TxId(2)).await, all);
}

#[tokio::test]
async fn a_state_that_was_never_copied_and_a_past_that_diverged_are_refused() {
    let sandbox = Sandbox::new().await;
    let (mut source, target) =
        (serve(&sandbox, "source", 1).await, serve(&sandbox, "target", 1).await);
    assert_eq!(tx_of(&source, "backup empty").await, TxId(0));
    assert_eq!(tx_of(&target, "restore empty").await, TxId(0));

    cli(&source, "predicate set state single --no-history").await.succeeded();
    let lost = tx_of(&source, "add door state open").await;
    tx_of(&source, "add door state shut").await;
    eventually("the old value is dropped", async || {
        let read = cli(&source, &format!("query -p state --as-of {lost}")).await;
        if read.status.success() { Err(read) } else { Ok(()) }
    })
    .await;
    source.service.terminate().await;
    copy(&sandbox.path("source"), &sandbox.path("older"));
    source.restart().await;
    tx_of(&source, "add a b c").await;
    tx_of(&source, "backup saved").await;
    let restore = format!("restore saved --as-of {lost}");
    cli(&target, &restore).await.failed_saying(&["state keeps no history"]);

    let older = serve(&sandbox, "older", 1).await;
    for _ in 0..2 {
        cli(&older, "backup saved").await.failed_saying(&["that this cluster does not have"]);
        tx_of(&older, "add x y z").await;
    }
}

#[tokio::test]
async fn malformed_pieces_are_refused_and_repeated_ones_change_nothing() {
    let sandbox = Sandbox::new().await;
    let target = serve(&sandbox, "target", 1).await;
    let (rpc, id) = (|| BackupClient::new(target.channel()), 7);
    let send = async |piece| {
        let request = RestorePieceRequest { id, piece: Some(piece), superseded: Vec::new() };
        rpc().restore_piece(request).await
    };
    let twice = [triple("a b c"), triple("a b c")];
    let stays = |stays: &[u64]| {
        let triples = packed(&twice).unwrap().packed;
        BackupPiece { triples, stays: stays.into(), ..Default::default() }
    };
    let times = |times: &[u64]| {
        let record = |(&time, tx)| TransactionRecord { tx, time, ..Default::default() };
        BackupPiece {
            transactions: times.iter().zip(1..).map(record).collect(),
            ..Default::default()
        }
    };
    assert_fails(send(stays(&[1, 0, 1, 0])).await, &[Code::FailedPrecondition], "has not begun");
    rpc().begin_restore(BeginRestoreRequest { id, tx: 2, ..Default::default() }).await.unwrap();
    for piece in [stays(&[1, 0]), stays(&[0, 0, 1, 0]), stays(&[2, 2, 1, 0]), times(&[5, 5])] {
        assert_fails(send(piece).await, &[Code::InvalidArgument], "");
    }
    let pairs = |stays: [[u64; 2]; 2]| {
        let stay = |[asserted, retracted]: [u64; 2]| RawStay {
            pair: (0..64u8).collect(),
            asserted,
            retracted,
            ..Default::default()
        };
        BackupPiece { pairs: stays.map(stay).into(), ..Default::default() }
    };
    for overlapping in [[[1, 0], [2, 0]], [[1, 2], [1, 0]]] {
        for piece in [stays(overlapping.as_flattened()), pairs(overlapping)] {
            assert_fails(send(piece).await, &[Code::InvalidArgument], "overlap");
        }
    }
    send(pairs([[2, 0], [1, 2]])).await.unwrap();
    for piece in [stays(&[1, 0, 1, 0]), stays(&[1, 0, 1, 0]), times(&[5])] {
        send(piece).await.unwrap();
    }
    let finish =
        async || rpc().finish_restore(FinishRestoreRequest { id, ..Default::default() }).await;
    assert_fails(finish().await, &[Code::FailedPrecondition], "records are missing");
    // A refused finish must leave the shards taking pieces.
    let all = [triple("a b c"), triple("d e f")];
    let triples = packed(&all[1..]).unwrap().packed;
    send(BackupPiece { triples, stays: vec![2, 0], ..times(&[5, 6]) }).await.unwrap();
    finish().await.unwrap();
    finish().await.unwrap();
    assert_fails(send(stays(&[2, 0, 2, 0])).await, &[Code::FailedPrecondition], "finished");
    assert_eq!(export_at(&target.client(), TxId(2)).await, all);
    cli(&target, "verify").await.succeeded();
}
