//! The store's promises, on a device in memory that can lose power and fail, and on real directories.

mod cache;
mod claims;
mod damage;
mod power_loss;
mod space;

use std::sync::Arc;

use drover_model::{BlockId, ClusterId, Tier, VolumeId};
use drover_store::disk::{Disk, MemoryDisk};
use drover_store::{Device, Room, Settings, StoreError};

const MIB: u32 = 1 << 20;
const VOLUME: VolumeId = VolumeId(5);
const BLOCK: BlockId = BlockId(7);
/// Where a block's bytes start in its file.
const DATA_OFFSET: u64 = 20480;

fn try_open(disk: impl Disk + 'static, cluster: u64) -> Result<Arc<Device>, StoreError> {
    Device::open(Box::new(disk), Settings { name: "test".into(), cluster: ClusterId(cluster), tier: Tier::Hdd })
}

fn open(disk: &MemoryDisk) -> Arc<Device> {
    let device = try_open(disk.clone(), 1).unwrap();
    device.seal_orphans();
    device
}

fn new_disk() -> MemoryDisk {
    MemoryDisk::new(1 << 30)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn store(device: &Arc<Device>, block: BlockId, bytes: &[u8]) {
    let copy = device.write(block, VOLUME, Room::Exactly(bytes.len() as u32)).unwrap();
    copy.append(0, bytes, None).unwrap();
    copy.seal().unwrap();
}

fn read(device: &Arc<Device>, block: BlockId, offset: usize, len: usize) -> Result<Vec<u8>, StoreError> {
    let mut out = vec![0; len];
    device.get(block)?.ok_or(StoreError::Missing(block))?.read(offset as u32, &mut out)?;
    Ok(out)
}

fn sealed_name(block: BlockId) -> String {
    format!("blocks/{block}")
}

fn contents(disk: &MemoryDisk, name: &str) -> Vec<u8> {
    let file = disk.open(name).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn any_range_of_a_real_file_reads_back_with_and_without_bulk_dispatch() {
    for bulk in [false, true] {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let open = || {
            let device = try_open(drover_store::disk::HostDisk::new(dir.path()), 1).unwrap();
            device.configure(None, bulk);
            device
        };
        let (device, bytes) = (open(), noise(1, 5_000_001));
        let copy = device.write(BLOCK, VOLUME, Room::UpTo(8 * MIB)).unwrap();
        while let rest @ [_, ..] = &bytes[copy.end() as usize..] {
            copy.append(copy.end(), &rest[..rng.usize(1..300_000).min(rest.len())], None).unwrap();
        }
        copy.seal().unwrap();
        let device = open();
        for _ in 0..300 {
            let offset = rng.usize(..bytes.len()) & if rng.bool() { !0x3fff } else { !0 };
            let len = rng.usize(..100_000).min(bytes.len() - offset);
            assert!(read(&device, BLOCK, offset, len).unwrap() == bytes[offset..][..len]);
        }
        assert!(matches!(read(&device, BLOCK, bytes.len() - 1, 2), Err(StoreError::Missing(_))));
    }
}

#[test]
fn a_sync_is_one_fdatasync_and_a_small_read_is_one_small_pread() {
    let disk = new_disk();
    let copy = open(&disk).write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    copy.append(0, &noise(1, 100_000), None).unwrap();
    copy.sync().unwrap();
    disk.take_counts();
    copy.append(100_000, &noise(2, 4096), None).unwrap();
    copy.sync().unwrap();
    copy.sync().unwrap();
    copy.read(40_960, &mut [0; 4096]).unwrap();
    assert_eq!(disk.take_counts(), (1, vec![16_384]));
}

#[test]
fn a_later_writer_shuts_out_an_earlier_one_and_goes_on_from_its_bytes() {
    let (device, bytes) = (open(&new_disk()), noise(1, 50_000));
    let first = device.write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    first.append(0, &bytes[..20_000], None).unwrap();
    let second = device.write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    assert!(matches!(first.append(20_000, b"stale", None), Err(StoreError::Busy(_))));
    drop(first);
    assert!(matches!(device.remove(BLOCK), Err(StoreError::Busy(_))));
    second.append(second.end(), &bytes[20_000..], None).unwrap();
    drop(second);
    assert_eq!(device.held(BLOCK).unwrap().len, 50_000);
    assert!(read(&device, BLOCK, 0, 50_000).unwrap() == bytes);
}

#[test]
fn a_device_of_another_cluster_or_a_newer_format_is_refused_and_left_untouched() {
    let disk = new_disk();
    store(&open(&disk), BLOCK, b"data");
    disk.fail_after(Some(0));
    assert!(matches!(try_open(disk.clone(), 2), Err(StoreError::ForeignCluster { .. })));
    disk.fail_after(None);
    disk.create("drover-device.json").unwrap().write_at(br#"{"format": 2, "other": []}"#, 0).unwrap();
    disk.fail_after(Some(0));
    assert!(matches!(try_open(disk.clone(), 1), Err(StoreError::Newer { found: 2, .. })));
    disk.fail_after(None);
    disk.remove("drover-device.json").unwrap();
    assert!(try_open(disk.clone(), 1).err().unwrap().to_string().contains("has blocks but no drover-device.json"));
    assert!(disk.exists(&sealed_name(BLOCK)).unwrap());
}

#[test]
fn a_backup_is_whole_or_absent_and_damage_to_it_is_an_error() {
    use std::io::Read;
    let (disk, bytes) = (new_disk(), noise(1, 70_000));
    let device = open(&disk);
    let mut backup = device.write_backup("one").unwrap();
    bytes.chunks(9999).for_each(|part| backup.append(part).unwrap());
    backup.finish().unwrap();
    device.write_backup("unfinished").unwrap().append(b"part").unwrap();
    assert!(device.write_backup("../blocks/x").is_err());

    let disk = disk.after_power_loss(&mut fastrand::Rng::with_seed(1));
    let (device, mut found) = (open(&disk), Vec::new());
    assert_eq!(device.backups().unwrap(), [("one".to_owned(), 70_000)]);
    device.read_backup("one").unwrap().read_to_end(&mut found).unwrap();
    assert!(found == bytes);
    disk.open("backups/one").unwrap().write_at(b"rot", 5000).unwrap();
    assert!(device.read_backup("one").unwrap().read_to_end(&mut found).is_err());
}
