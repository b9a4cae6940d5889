//! Lends the catalog's trees to the learner, each volume under its claim's name and in its namespace alone.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use drover_catalog::{Catalog, Tree};
use drover_lineage::{Entry, Files};
use drover_model::{Attr, Ino, Span, Timestamp, VolumeId, pattern};
use rustc_hash::FxHashMap;

pub struct Claims {
    /// In a local cluster a volume is its own claim, in the namespace with no name.
    is_local: bool,
    version: Option<u64>,
    by_name: BTreeMap<String, BTreeMap<String, (VolumeId, i64)>>,
    by_volume: FxHashMap<VolumeId, (String, String)>,
}

/// Each volume as it was when it was first looked at.
pub struct CatalogFiles<'a> {
    catalog: &'a Catalog,
    claims: &'a Claims,
    trees: RefCell<FxHashMap<VolumeId, Option<Rc<Tree>>>>,
}

impl Claims {
    pub fn new(is_local: bool) -> Self {
        Self { is_local, version: None, by_name: BTreeMap::new(), by_volume: FxHashMap::default() }
    }

    pub fn files<'a>(&'a mut self, catalog: &'a Catalog) -> CatalogFiles<'a> {
        if let Some(mut volumes) = catalog.kept_volumes(&mut self.version) {
            (self.by_name, self.by_volume) = Default::default();
            // A retained volume may still carry the name of a claim that has been made anew.
            volumes.sort_by_key(|volume| volume.created_unix_seconds);
            for volume in volumes.into_iter().filter(|it| !it.snapshot && catalog.volume_by_id(it.id).is_some()) {
                let claim = volume.claim.map(|claim| (claim.namespace, claim.name));
                let Some((namespace, name)) = (if self.is_local { Some((String::new(), volume.name)) } else { claim })
                else {
                    continue;
                };
                let claims = self.by_name.entry(namespace.clone()).or_default();
                claims.insert(name.clone(), (volume.id, volume.created_unix_seconds));
                self.by_volume.insert(volume.id, (namespace, name));
            }
        }
        CatalogFiles { catalog, claims: self, trees: RefCell::default() }
    }
}

fn root(&(volume, created): &(VolumeId, i64)) -> Entry {
    Entry { volume, ino: Ino::ROOT, size: 0, changed: Timestamp::from((created, 0)) }
}

fn entry(volume: VolumeId, ino: Ino, attr: Attr) -> Entry {
    Entry { volume, ino, size: attr.size, changed: attr.ctime }
}

/// Where these bytes of a file are, in order.
pub fn spans(tree: &Tree, ino: Ino, bytes: Range<u64>) -> impl Iterator<Item = Span> {
    tree.extents(ino, bytes.start).take_while(move |extent| extent.start < bytes.end).map(move |extent| {
        let skipped = bytes.start.saturating_sub(extent.start) as u32;
        let len = u64::from(extent.span.len).min(bytes.end - extent.start) as u32;
        Span { offset: extent.span.offset + skipped, len: len.saturating_sub(skipped), ..extent.span }
    })
}

impl CatalogFiles<'_> {
    fn tree(&self, volume: VolumeId) -> Option<Rc<Tree>> {
        self.trees.borrow_mut().entry(volume).or_insert_with(|| self.catalog.tree(volume).map(Rc::new)).clone()
    }
}

impl Files for CatalogFiles<'_> {
    fn claims(&self, namespace: &str) -> Vec<(String, Entry)> {
        self.claims.by_name.get(namespace).into_iter().flatten().map(|(name, it)| (name.clone(), root(it))).collect()
    }

    fn claim_of(&self, namespace: &str, volume: VolumeId) -> Option<String> {
        self.claims.by_volume.get(&volume).filter(|(other, _)| other == namespace).map(|(_, name)| name.clone())
    }

    fn claim(&self, namespace: &str, name: &str) -> Option<Entry> {
        self.claims.by_name.get(namespace)?.get(name).map(root)
    }

    fn child(&self, dir: Entry, name: &str) -> Option<Entry> {
        let (ino, attr) = self.tree(dir.volume)?.child(dir.ino, name.as_bytes())?;
        Some(entry(dir.volume, ino, attr))
    }

    fn children(&self, dir: Entry, limit: usize) -> Vec<(String, Entry)> {
        let Some(tree) = self.tree(dir.volume).filter(|_| dir.ino.is_dir()) else { return Vec::new() };
        let named = |(name, ino, attr)| {
            Some((
                str::from_utf8(name).ok().filter(|it| pattern::is_literal(it))?.to_owned(),
                entry(dir.volume, ino, attr),
            ))
        };
        tree.children(dir.ino).take(limit).filter_map(named).collect()
    }

    fn spans(&self, file: Entry, bytes: Range<u64>) -> Vec<Span> {
        self.tree(file.volume).map(|tree| spans(&tree, file.ino, bytes).collect()).unwrap_or_default()
    }
}
