package release

import (
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/release/releasetest"
)

// rootPackage reads the root package's types from the compiler's export data.
func rootPackage(t *testing.T, source string) *types.Package {
	cmd := exec.CommandContext(t.Context(), "go", "list", "-trimpath", "-export", "-f", "{{.Export}}", ".")
	cmd.Dir, cmd.Stderr = source, t.Output()
	path, err := cmd.Output()
	must(t, err)
	open := func(string) (io.ReadCloser, error) { return os.Open(strings.TrimSpace(string(path))) }
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", open).Import("github.com/quorate/quorate")
	must(t, err)
	return pkg
}

// exported lists what a program can rely on in pkg.
func exported(pkg *types.Package) facts {
	// The names of parameters are no part of a type.
	unnamed := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
		}
		return types.NewTuple(vars...)
	}
	spell := func(t types.Type) string {
		if s, ok := t.(*types.Signature); ok {
			t = types.NewSignatureType(nil, nil, nil, unnamed(s.Params()), unnamed(s.Results()), s.Variadic())
		}
		return types.TypeString(t, types.RelativeTo(pkg))
	}

	f := facts{}
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			f.add("const %s %s = %s", name, spell(object.Type()), object.Val().ExactString())
		case *types.Var:
			f.add("var %s %s", name, spell(object.Type()))
		case *types.Func:
			f.add("func %s %s", name, spell(object.Type()))
		case *types.TypeName:
			f.addType(name, object.Type(), spell)
		}
	}
	return f
}

func (f facts) addType(name string, t types.Type, spell func(types.Type) string) {
	switch under := t.Underlying().(type) {
	case *types.Struct:
		f.add("type %s struct", name)
		for field := range under.Fields() {
			if field.Exported() {
				f.add("field %s.%s %s", name, field.Name(), spell(field.Type()))
			}
		}
	case *types.Interface: // one more method would break those who implement it
		f.add("type %s interface of %d methods", name, under.NumMethods())
	default:
		f.add("type %s %s", name, spell(under))
	}
	if types.Comparable(t) {
		f.add("type %s is comparable", name)
	}
	for receiver, t := range map[string]types.Type{name: t, "*" + name: types.NewPointer(t)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				f.add("method (%s).%s %s", receiver, method.Obj().Name(), spell(method.Type()))
			}
		}
	}
}

func TestExportedNamesAreKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		requireKept(t, exported(rootPackage(t, old.Source)), exported(rootPackage(t, releasetest.Today(t).Source)),
			"func Dial func(string, []byte) (*Group, error)", "var ErrNoQuorum error",
			"field SignOptions.PreHash crypto.Hash", "method (*Group).Close func() error")
	})
}

func TestChangedExportIsNoticed(t *testing.T) {
	const source = `package p
		const Limit = 1
		var Err error
		type Level int
		type Options struct{ Reason string }
		type Closer interface{ Close() }
		func (Options) Valid() bool
		func Dial(home string) error`
	read := func(text string) facts {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "p.go", text, 0)
		must(t, err)
		pkg, err := (&types.Config{IgnoreFuncBodies: true}).Check("p", files, []*ast.File{file}, nil)
		must(t, err)
		return exported(pkg)
	}
	requireNoticed(t, read, source, [2]string{"func Dial(home", "func New(); func Dial(dir"},
		[2]string{"= 1", "= 2"}, [2]string{"Err error", "err error"}, [2]string{"Level int", "Level uint"},
		[2]string{"Reason string", "Reason int"}, [2]string{"Reason string", "Reason string; With []int"},
		[2]string{"Close()", "Close(); Open()"}, [2]string{"(Options)", "(*Options)"}, [2]string{"home string", "home string, more ...int"})
}
