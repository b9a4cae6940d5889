//! The layout of the source: sibling modules, at any level, do not refer to one another in a circle.
//!
//! A module stands for all that is below it. A parent and its children may refer to one another.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

use syn::buffer::{Cursor, TokenBuffer};
use syn::visit::{self, Visit};

const CRATES: &[&str] = &[
    "cli",
    "crds",
    "csi-driver",
    "libs/catalog",
    "libs/fs",
    "libs/model",
    "libs/lineage",
    "libs/planner",
    "libs/policy",
    "libs/proto",
    "libs/sim",
    "libs/store",
    "node-agent",
    "operator",
    "simulation",
];

/// The segments of a path. A module is known by its path from the crate's root.
type Segments = Vec<String>;

/// What one module says, less its test code. A `use` in a function counts as one of the module.
#[derive(Default)]
struct Module {
    children: Vec<syn::ItemMod>,
    defined: BTreeSet<String>,
    imports: Vec<(String, Segments)>,
    globs: Vec<Segments>,
    inline_paths: Vec<Segments>,
}

fn is_test(attrs: &[syn::Attribute]) -> bool {
    let says_test = |attr: &syn::Attribute| attr.parse_args::<syn::Ident>().is_ok_and(|word| word == "test");
    attrs.iter().any(|attr| attr.path().is_ident("test") || attr.path().is_ident("cfg") && says_test(attr))
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let path = |last: &syn::Ident| match last == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[last.to_string()]].concat(),
        };
        match tree {
            syn::UseTree::Path(step) => self.add_use(&path(&step.ident), &step.tree),
            syn::UseTree::Name(leaf) => self.imports.push((path(&leaf.ident).pop().unwrap(), path(&leaf.ident))),
            syn::UseTree::Rename(leaf) => self.imports.push((leaf.rename.to_string(), path(&leaf.ident))),
            syn::UseTree::Glob(_) => self.globs.push(prefix.to_vec()),
            syn::UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
        }
    }

    /// A macro's arguments have no grammar, so every run of names joined by `::` counts.
    fn add_tokens(&mut self, mut cursor: Cursor) {
        let mut joined = false;
        while let Some((_, mut next)) = cursor.token_tree() {
            let colon = |at| Cursor::punct(at).filter(|(mark, _)| mark.as_char() == ':').map(|(_, rest)| rest);
            if let Some((name, _)) = cursor.ident() {
                let mut path = if joined { self.inline_paths.pop().unwrap() } else { Vec::new() };
                path.push(name.to_string());
                self.inline_paths.push(path);
                let rest = colon(next).and_then(colon).filter(|rest| rest.ident().is_some());
                (joined, next) = (rest.is_some(), rest.unwrap_or(next));
            } else if let Some((inside, ..)) = cursor.any_group() {
                self.add_tokens(inside);
            }
            cursor = next;
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &syn::Item) {
        use syn::Item::*;
        let (attrs, name) = match item {
            Const(item) => (&item.attrs, Some(&item.ident)),
            Enum(item) => (&item.attrs, Some(&item.ident)),
            Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Impl(item) => (&item.attrs, None),
            Macro(item) => (&item.attrs, item.ident.as_ref()),
            Mod(item) => (&item.attrs, None),
            Static(item) => (&item.attrs, Some(&item.ident)),
            Struct(item) => (&item.attrs, Some(&item.ident)),
            Trait(item) => (&item.attrs, Some(&item.ident)),
            Type(item) => (&item.attrs, Some(&item.ident)),
            Use(item) => (&item.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if !is_test(attrs) {
            self.defined.extend(name.map(ToString::to_string));
            match item {
                Mod(child) => self.children.push(child.clone()),
                Use(import) => self.add_use(&[], &import.tree),
                _ => visit::visit_item(self, item),
            }
        }
    }

    fn visit_impl_item_fn(&mut self, function: &syn::ImplItemFn) {
        if !is_test(&function.attrs) {
            visit::visit_impl_item_fn(self, function);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.inline_paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(TokenBuffer::new2(call.tokens.clone()).begin());
    }
}

/// Where a path leads: to a module, or to an item of one.
struct Target {
    module: Segments,
    is_item: bool,
}

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
}

fn parse(file: &Path) -> Vec<syn::Item> {
    let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

impl Crate {
    fn load(&mut self, path: Segments, dir: &Path, items: &[syn::Item]) {
        let mut module = Module::default();
        items.iter().for_each(|item| module.visit_item(item));
        for child in std::mem::take(&mut module.children) {
            let name = child.ident.to_string();
            let dir = dir.join(&name);
            let file = Some(dir.with_extension("rs")).filter(|file| file.exists()).unwrap_or(dir.join("mod.rs"));
            let items = child.content.map_or_else(|| parse(&file), |(_, items)| items);
            self.load([&path[..], &[name]].concat(), &dir, &items);
        }
        self.modules.insert(path, module);
    }

    /// Follows `path` as written in `from`. `open` holds the look-ups under way, since imports can lead in a circle.
    fn resolve(&self, from: &[String], path: &[String], open: &mut Vec<Segments>) -> Option<Target> {
        let mut target = Target { module: from.to_vec(), is_item: false };
        for segment in path {
            match segment.as_str() {
                _ if target.is_item => break,
                "crate" => target.module.clear(),
                "super" => drop(target.module.pop()),
                "self" => {}
                name => target = self.look_up(&target.module, name, open)?,
            }
        }
        Some(target)
    }

    fn look_up(&self, within: &[String], name: &str, open: &mut Vec<Segments>) -> Option<Target> {
        let (module, full) = (&self.modules[within], [within, &[name.to_owned()]].concat());
        if self.modules.contains_key(&full) {
            return Some(Target { module: full, is_item: false });
        } else if module.defined.contains(name) {
            return Some(Target { module: within.to_vec(), is_item: true });
        } else if open.contains(&full) {
            return None;
        }
        open.push(full);
        let target = match module.imports.iter().find(|(imported, _)| imported == name) {
            Some((_, path)) => self.resolve(within, path, open),
            None => module.globs.iter().find_map(|glob| {
                let source = self.resolve(within, glob, open).filter(|source| !source.is_item)?;
                self.look_up(&source.module, name, open)
            }),
        };
        open.pop();
        target
    }

    /// For each module, the siblings that it refers to, with one of the references that do so.
    fn references(&self) -> BTreeMap<Segments, BTreeMap<Segments, String>> {
        let mut references = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (from, module) in &self.modules {
            let imported = module.imports.iter().map(|(_, path)| path).chain(&module.globs);
            // Each prefix counts, so a module that only re-exports is referred to as well as the one that defines.
            for (path, length) in imported.chain(&module.inline_paths).flat_map(|p| (1..=p.len()).map(move |n| (p, n)))
            {
                let Some(to) = self.resolve(from, &path[..length], &mut Vec::new()) else { continue };
                let shared = from.iter().zip(&to.module).take_while(|(a, b)| a == b).count();
                // A lone name that is also a module's is a variable.
                if shared < from.len().min(to.module.len()) && (to.is_item || path.len() > 1) {
                    let siblings = references.entry(from[..=shared].to_vec()).or_default();
                    let example = || format!("{} uses {}", from.join("::"), path.join("::"));
                    siblings.entry(to.module[..=shared].to_vec()).or_insert_with(example);
                }
            }
        }
        references
    }
}

/// The shortest circle through each module that is in one, with a reference for every step.
fn circles(src: &Path) -> Vec<String> {
    let mut tree = Crate::default();
    let root = Some(src.join("lib.rs")).filter(|file| file.exists()).unwrap_or(src.join("main.rs"));
    tree.load(Vec::new(), src, &parse(&root));
    let references = tree.references();
    let mut found = BTreeSet::new();
    for start in references.keys() {
        let (mut ways, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(mut way) = ways.pop_front() {
            let Some(next) = references.get(way[way.len() - 1]) else { continue };
            if next.contains_key(start) {
                let first = (0..way.len()).min_by_key(|&at| way[at]).unwrap();
                way.rotate_left(first);
                way.push(way[0]);
                found.insert(way);
                break;
            }
            ways.extend(next.keys().filter(|&to| seen.insert(to)).map(|to| [&way[..], &[to]].concat()));
        }
    }
    let describe = |way: Vec<&Segments>| {
        let names: Vec<_> = way.iter().map(|module| module.join("::")).collect();
        let steps: Vec<_> = way.windows(2).map(|step| references[step[0]][step[1]].as_str()).collect();
        format!("{} ({})", names.join(" -> "), steps.join("; "))
    };
    found.into_iter().map(describe).collect()
}

#[test]
fn modules_form_no_circles() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let of = |name: &&'static str| {
        circles(&root.join(name).join("src")).iter().map(|circle| format!("{name}: {circle}")).collect::<Vec<_>>()
    };
    // The simulated kernel is one thing: its threads call the C library, whose functions it replaces with its threads'.
    let found: Vec<_> = CRATES.iter().flat_map(of).filter(|it| !it.starts_with("simulation: machine::")).collect();
    assert!(found.is_empty(), "modules refer to one another in a circle:\n{}", found.join("\n"));
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circles_with = |c: &str| {
        let src = tempfile::tempdir().unwrap();
        fs::create_dir(src.path().join("b")).unwrap();
        for (file, text) in [
            ("lib.rs", "mod a; mod b; mod c; pub use a::A as Renamed; pub use a::*;"),
            ("a.rs", "use crate::b::B; pub struct A(B);"),
            ("b/mod.rs", "mod inner; pub use inner::B;"),
            ("b/inner.rs", "pub struct B(super::super::c::C);"),
            ("c.rs", &format!("pub struct C; {c}")),
        ] {
            fs::write(src.path().join(file), text).unwrap();
        }
        let names = |circle: &String| circle.split(" (").next().unwrap().to_owned();
        circles(src.path()).iter().map(names).collect::<Vec<_>>()
    };
    for c in [
        "use crate::{a::{self}};",
        "fn f(_: crate::a::A) {}",
        "use crate::Renamed;",
        "use crate::A;",
        "use super::*; fn f(_: A) {}",
        "fn f() { assert!(size_of::<crate::a::A>() == 0); }",
    ] {
        assert_eq!(circles_with(c), ["a -> b -> c -> a"], "{c}");
    }
    let nested = "mod x { pub struct X(super::y::Y); } mod y { pub struct Y; impl super::x::X {} }";
    assert_eq!(circles_with(nested), ["c::x -> c::y -> c::x"]);
    for c in [
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "impl C { #[cfg(test)] fn f(_: crate::a::A) {} }",
        "use super::*; fn f(a: u8) -> u8 { a }",
        "mod child { pub struct D(super::C); } use child::D;",
    ] {
        assert_eq!(circles_with(c), [""; 0], "{c}");
    }
}
