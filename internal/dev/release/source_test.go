package release

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/quorate/quorate/internal/dev/release/releasetest"
)

// inSource collects facts from each Go file under root, tests aside.
func inSource(t *testing.T, root string, collect func(facts, *testing.T, *ast.File)) facts {
	f := facts{}
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return fs.SkipDir
		case strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go"):
			collect(f, t, parse(t, readFile(t, path)))
		}
		return nil
	}))
	return f
}

func parse(t *testing.T, text string) *ast.File {
	file, err := parser.ParseFile(token.NewFileSet(), "", text, parser.SkipObjectResolution)
	must(t, err)
	return file
}

// literal returns the value of a string literal, or of a sum of them.
func literal(node ast.Node) (string, bool) {
	switch e := node.(type) {
	case *ast.BasicLit:
		s, err := strconv.Unquote(e.Value)
		return s, err == nil && e.Kind == token.STRING
	case *ast.BinaryExpr:
		x, okX := literal(e.X)
		y, okY := literal(e.Y)
		return x + y, okX && okY && e.Op == token.ADD
	}
	return "", false
}

// declaredStrings returns the values of the strings whose names match.
func declaredStrings(file *ast.File, names *regexp.Regexp) (values []string) {
	for node := range ast.Preorder(file) {
		if spec, ok := node.(*ast.ValueSpec); ok {
			for i, e := range spec.Values {
				if value, ok := literal(e); ok && names.MatchString(spec.Names[i].Name) {
					values = append(values, value)
				}
			}
		}
	}
	return values
}

var (
	tagName        = regexp.MustCompile(`([Tt]ag|[Pp]urpose)$`)
	descriptorName = regexp.MustCompile(`_proto_rawDesc$`)
	metricName     = regexp.MustCompile(`^(quorate_\w+|\w+_total)$`)
)

// addNames adds the tags of hashes and of identity signatures, the patterns of
// HTTP routes, and the names of metrics. The last include the counters of
// faults, which a daemon does not show until it has seen one.
func (f facts) addNames(_ *testing.T, file *ast.File) {
	for _, tag := range declaredStrings(file, tagName) {
		f.add("tag %s", tag)
	}
	for node := range ast.Preorder(file) {
		if name, ok := literal(node); ok && metricName.MatchString(name) {
			f.add("metric %s", name)
		}
		call, ok := node.(*ast.CallExpr)
		if !ok || len(call.Args) == 0 {
			continue
		}
		first, isLiteral := literal(call.Args[0])
		callee, isSelector := call.Fun.(*ast.SelectorExpr)
		if !isLiteral || !isSelector {
			continue
		}
		if pkg, ok := callee.X.(*ast.Ident); ok && pkg.Name == "digest" {
			f.add("tag %s", first)
		} else if strings.HasPrefix(callee.Sel.Name, "Handle") {
			f.add("route %s", first)
		}
	}
}

func TestTagsAndNamesAreKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		requireKept(t, inSource(t, old.Source, facts.addNames), inSource(t, releasetest.Today(t).Source, facts.addNames),
			"tag approval/set", "tag request/sign", "tag engine coin", "route POST /api/requests/{id}/deny", "metric quorate_signer_faults_total")
	})
}

func TestChangedTagOrNameIsNoticed(t *testing.T) {
	const source = `package p
		const signTag, cardPurpose = "request/sign", "card"
		func f() {
			digest.Of("manifest", b)
			log("manifest")
			digest.New("ot/salt").Sum()
			mux.Handle("GET /metrics", h)
			count(Opts{Name: "quorate_epoch"}, "runs_lost_total")
		}`
	read := func(text string) facts {
		f := facts{}
		f.addNames(t, parse(t, text))
		return f
	}
	requireNoticed(t, read, source, [2]string{"log(", `digest.Of("more"); print(`},
		[2]string{"request/", "key/request/"}, [2]string{`"card"`, `"cards"`}, [2]string{`Of("manifest"`, `Of("group"`},
		[2]string{"ot/salt", "pairwise/ot/salt"}, [2]string{"GET", "POST"}, [2]string{"_epoch", "_era"}, [2]string{"runs_", "run_"})
}

// addSchemas adds the descriptors that protoc-gen-go has made of proto/.
func (f facts) addSchemas(t *testing.T, file *ast.File) {
	for _, raw := range declaredStrings(file, descriptorName) {
		schema := new(descriptorpb.FileDescriptorProto)
		must(t, proto.Unmarshal([]byte(raw), schema))
		f.addSchema(schema)
	}
}

func (f facts) addSchema(schema *descriptorpb.FileDescriptorProto) {
	for _, s := range schema.GetService() {
		for _, m := range s.GetMethod() {
			f.add("rpc %s.%s/%s(%s, stream %t) (%s, stream %t)", schema.GetPackage(), s.GetName(), m.GetName(),
				m.GetInputType(), m.GetClientStreaming(), m.GetOutputType(), m.GetServerStreaming())
		}
	}
	f.addMessages(schema.GetPackage(), schema.GetMessageType(), schema.GetEnumType())
}

func (f facts) addMessages(scope string, messages []*descriptorpb.DescriptorProto, enums []*descriptorpb.EnumDescriptorProto) {
	for _, e := range enums {
		for _, v := range e.GetValue() {
			f.add("enum %s.%s.%s = %d", scope, e.GetName(), v.GetName(), v.GetNumber())
		}
	}
	for _, m := range messages {
		name := scope + "." + m.GetName()
		f.add("message %s", name)
		for _, field := range m.GetField() {
			var oneof string
			if field.OneofIndex != nil {
				oneof = " in " + m.GetOneofDecl()[field.GetOneofIndex()].GetName()
			}
			f.add("field %s.%s = %d %s %s%s%s", name, field.GetName(), field.GetNumber(), field.GetLabel(), field.GetType(), field.GetTypeName(), oneof)
		}
		f.addMessages(name, m.GetNestedType(), m.GetEnumType())
	}
}

func TestWireSchemaIsKept(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		requireKept(t, inSource(t, old.Source, facts.addSchemas), inSource(t, releasetest.Today(t).Source, facts.addSchemas),
			"rpc quorate.v1.Link/Join(.quorate.v1.Piece, stream true) (.quorate.v1.Piece, stream true)",
			"field quorate.v1.Piece.frame_size = 2 LABEL_OPTIONAL TYPE_UINT64")
	})
}

func TestChangedSchemaIsNoticed(t *testing.T) {
	const schema = `package: "v1"
		service {name: "Link" method {name: "Join" input_type: ".v1.Piece" client_streaming: true}}
		message_type {name: "Piece" oneof_decl {name: "step"}
			field {name: "size" number: 2 type: TYPE_UINT64 label: LABEL_OPTIONAL oneof_index: 0}
			enum_type {name: "Kind" value {name: "LAST" number: 7}}}`
	read := func(text string) facts {
		f, file := facts{}, new(descriptorpb.FileDescriptorProto)
		must(t, prototext.Unmarshal([]byte(text), file))
		f.addSchema(file)
		return f
	}
	requireNoticed(t, read, schema, [2]string{"field {", `field {name: "more" number: 3} field {`},
		[2]string{"Join", "Open"}, [2]string{"true", "false"}, [2]string{".v1.Piece", ".v1.Frame"}, [2]string{"number: 2", "number: 3"},
		[2]string{"UINT64", "SINT64"}, [2]string{"OPTIONAL", "REPEATED"}, [2]string{"oneof_index: 0", ""}, [2]string{"7", "8"})
}
